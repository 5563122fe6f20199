"""Bar charts side by side, as SVG."""

_WIDTH, _ROW, _LABELS = 190, 26, 130


def draw(names: list[str], panels: dict[str, list[float]]) -> str:
    """The last name is the one that stands out."""
    parts = [f'<text x="8" y="{52 + _ROW * row}">{name}</text>' for row, name in enumerate(names)]
    for column, (title, values) in enumerate(panels.items()):
        left = _LABELS + column * (_WIDTH + 15)
        parts.append(f'<text x="{left}" y="22" font-weight="bold">{title}</text>')
        for row, value in enumerate(values):
            top, length = 38 + _ROW * row, max(value / max(values) * (_WIDTH - 45), 1)
            colour = "#1a7f5a" if row == len(names) - 1 else "#9aa3ad"
            parts += [
                f'<rect x="{left}" y="{top}" width="{length:.0f}" height="18" fill="{colour}"/>',
                f'<text x="{left + length + 5:.0f}" y="{top + 14}">{round(value, 1):g}</text>',
            ]
    size = f'width="{_LABELS + len(panels) * (_WIDTH + 15)}" height="{46 + _ROW * len(names)}"'
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" {size} font-family="sans-serif" font-size="12">'
    )
    return "\n".join([head, f'<rect {size} fill="white"/>', *parts, "</svg>\n"])
