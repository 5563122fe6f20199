"""Writes the man pages and shell completions below a share directory, from the parser and docs/."""

import subprocess
import sys
from pathlib import Path

import shtab
from argparse_manpage.manpage import Manpage

from handlerd.cli.main import COMMANDS, build_parser

DOCS = Path(__file__).parent.parent / "docs"
# For `handlerd unenroll USER NAME`. A name stays text: it is quoted, and never expanded.
NAMES = {
    "bash": r"""_handlerd_names() {
  local name
  while IFS= read -r name; do
    printf -v name %q "$name"
    [[ $name != "$1"* ]] || printf '%s\n' "$name"
  done < <(handlerd enrollments --names -- "${COMP_WORDS[COMP_CWORD - 1]}" 2>/dev/null)
}""",
    "zsh": r"""_handlerd_names() {
  compadd -- ${(f)"$(handlerd enrollments --names -- "${words[CURRENT - 1]}" 2>/dev/null)"}
}""",
}


def from_docs(page: str, name: str, section: int, summary: str) -> str:
    body = (DOCS / page).read_text().partition("\n")[2].replace("\n## ", "\n# ")
    text = f"# NAME\n\n{name} - {summary}\n\n# DESCRIPTION\n{body}"
    argv = ["lowdown", "-s", "-Tman", "--out-no-smarty", f"-Mtitle={name}", f"-Msection={section}"]
    done = subprocess.run(argv, input=text, stdout=subprocess.PIPE, text=True, check=True)
    # The first line has man render the tables. Their cells are too narrow to be justified.
    return "'\\\" t\n" + done.stdout.replace("T{\n", "T{\n.na\n")


def write_all(share: Path) -> None:
    parser = build_parser(list(COMMANDS))
    parser.man_short_description = "lock the desktop when a smart card leaves"  # type: ignore[attr-defined]
    for path, text in {
        "bash-completion/completions/handlerd": shtab.complete(parser, "bash", preamble=NAMES),
        "zsh/vendor-completions/_handlerd": shtab.complete(parser, "zsh", preamble=NAMES),
        "man/man1/handlerd.1": str(Manpage(parser)),
        "man/man5/handlerd.toml.5": from_docs(
            "configuration.md", "handlerd.toml", 5, "the settings of handlerd"
        ),
        "man/man8/pam_handlerd.8": from_docs(
            "pam.md", "pam_handlerd", 8, "authenticate with a smart card"
        ),
    }.items():
        (share / path).parent.mkdir(parents=True, exist_ok=True)
        (share / path).write_text(text)


if __name__ == "__main__":
    write_all(Path(sys.argv[1]))
