"""Run the code of tour.md, and save its two pictures: python docs/tour.py."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

if __name__ == "__main__":
    page = Path(__file__).with_suffix(".md")
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
    exec("\n".join(blocks), {})
    for number, name in enumerate(["tour_checks.png", "tour_means.png"], 1):
        plt.figure(number).savefig(page.with_name(name), dpi=90)
