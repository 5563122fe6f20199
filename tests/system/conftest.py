import pytest

from tests.conftest import IN_BOX

if not IN_BOX:
    pytest.exit("Run these with scripts/test-system.")
