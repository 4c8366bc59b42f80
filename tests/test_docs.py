"""The code in the README and the manual runs, each page as one script."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = {
    page.name: "\n".join(BLOCK.findall(page.read_text(encoding="utf-8")))
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page, code in PAGES.items() if code])
def test_page_runs_without_a_warning_of_ours(page, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("MPLBACKEND", "Agg")
    command = [sys.executable, "-c", PAGES[page]]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert not re.search(r"(pymc_cmp.*\.py:\d+: \w*Warning|Warning: .*CMP)", result.stderr)
