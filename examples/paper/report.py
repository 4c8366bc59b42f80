"""Print and save our tables beside the paper's, and save figures."""

from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pandas as pd

PRINTED = pd.read_csv(Path(__file__).with_name("printed.csv"), dtype=str)
_WIDTH = 100


def _cell(ours: float, printed: Any) -> str:
    """Write our value to as many places as the paper's."""
    if pd.isna(printed):
        return "" if pd.isna(ours) else f"{ours:.6g}"
    digits, _, exponent = printed.partition("e")
    places = len(digits.partition(".")[2])
    return f"{ours:.{places}{'e' if exponent else 'f'}} [{printed}]"


class Report:
    """Writes each table to the screen and to a CSV file, and each figure to a PNG file."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def table(self, name: str, title: str, ours: pd.DataFrame, note: str = "") -> None:
        """Show a table with the printed values of that name, every one of which it must match."""
        printed = PRINTED[PRINTED["table"] == name].set_index(["row", "column"])["printed"]
        long = (
            ours.astype(float).rename_axis(index="row", columns="column").stack(future_stack=True)
        )
        long = long.to_frame("ours").assign(printed=None)
        if len(printed):
            long.loc[long.loc[printed.index].index, "printed"] = printed
        long.dropna(how="all").to_csv(self.folder / f"{name}.csv")
        cells = pd.Series([_cell(*pair) for pair in long.to_numpy()])
        wide = pd.DataFrame(cells.to_numpy().reshape(ours.shape), ours.index, ours.columns)
        self._print(title, wide.to_string(line_width=_WIDTH), note)

    def plain_table(self, name: str, title: str, table: pd.DataFrame) -> None:
        """Show a table that the paper has only as a picture, or not at all."""
        table.to_csv(self.folder / f"{name}.csv")
        self._print(title, table.to_string(float_format="{:.4g}".format, line_width=_WIDTH))

    def figure(self, name: str, figure: Any) -> None:
        """Save and close a figure."""
        figure.savefig(self.folder / f"{name}.png", dpi=300)
        plt.close(figure)
        print(f"Figure: {name}.png")

    def _print(self, title: str, body: str, note: str = "") -> None:
        print(f"\n{title}\n{'=' * len(title)}\n{body}\n{note}".rstrip())
