"""The data sets of Ribeiro Jr et al. (2018) and of their R package, cmpreg."""

import hashlib
import os
from importlib import resources
from pathlib import Path

import pandas as pd

__all__ = ["load"]

# The environment variable that names a folder with the files, for use without a network.
_FOLDER_VARIABLE = "PYMC_CMP_DATA"
_URL = (
    "https://raw.githubusercontent.com/jreduardo/cmpreg/"
    "eb429c8e13c47b5bc26629941e58360c49e1487c/data-raw/{name}.txt"
)
# These files are under the GPL, so they are fetched rather than shipped.
_SHA256 = {
    "bromelia": "3332706c6c913f045d12f92b06d61e891acec25d45db6c2298b28f1c073f4ab1",
    "cotton": "2d210a5e4d45fad2ff3fb825bbb37fe40a4672ee0a203146417347607ed15791",
    "sitophilus": "2c2ee51bb14a59d212b42ff47e6f750b1299cfe69cb1f0614d619e49cc9f967d",
    "soybean": "8f45b90af9e2960f4bc93f0cac8bb718fd8145054ea0f25ce00e87552bca7c9d",
}
_COTTON_STAGES = ["vegetative", "flower bud", "blossom", "boll", "boll open"]


def load(name: str) -> pd.DataFrame:
    """Load an example data set.

    ``nitrofen`` comes with the package. The others are downloaded on first use and cached,
    or read from the folder that the environment variable ``PYMC_CMP_DATA`` names.

    Parameters
    ----------
    name : {"nitrofen", "cotton", "soybean", "sitophilus", "bromelia"}
        The data set; see Notes.

    Returns
    -------
    pandas.DataFrame
        A new frame on every call.

    Raises
    ------
    ValueError
        If there is no data set of that name.
    OSError
        If the file cannot be had, or is not the published one.

    Notes
    -----
    nitrofen
        Live offspring of 50 water fleas in three broods (``brood1`` to ``brood3``, ``total``) by
        herbicide concentration (``conc``). Bailer and Oris (1994), as in R's ``boot`` package.
        The paper uses ``dose = conc / 100``, and has 37 for the first total, where this has 27.
    cotton
        ``bolls`` by defoliation (``defol``) and growth ``stage``, a categorical in growth order.
        Silva, Degrande, Suekane, Fernandes and Zeviani (2012).
    soybean
        ``seeds`` and pods by potassium (``K``), soil moisture (``water``) and ``block``.
        Serafim, Ono, Zeviani, Novelino and Silva (2012).
    sitophilus
        Maize weevils (``ninsect``) by plant ``extract``. Ribeiro, Vendramim, Bicalho, Andrade,
        Fernandes, Moral and Demétrio (2013).
    bromelia
        Leaves (``nleaves``) by substrate (``treat``), ``time`` and ``block``. Kanashiro (2008).
    """
    if name == "nitrofen":
        with resources.files("pymc_cmp").joinpath("data/nitrofen.csv").open() as file:
            return pd.read_csv(file)
    if name not in _SHA256:
        choices = ", ".join(sorted(["nitrofen", *_SHA256]))
        raise ValueError(f"There is no data set {name!r}. Choose one of: {choices}.")
    folder = os.environ.get(_FOLDER_VARIABLE)
    path = _find_in_folder(name, Path(folder)) if folder else _download(name)
    frame = pd.read_csv(path, sep="\t")
    if name == "cotton":
        frame["stage"] = pd.Categorical(frame["stage"], categories=_COTTON_STAGES)
    return frame


def _find_in_folder(name: str, folder: Path) -> Path:
    """Return the path of a data set in the user's folder, if it is the published file."""
    path = folder.expanduser() / f"{name}.txt"
    remedy = f"Save {_URL.format(name=name)} there, or unset {_FOLDER_VARIABLE} to download it."
    if not path.is_file():
        raise FileNotFoundError(f"{_FOLDER_VARIABLE} is set, but {path} does not exist. {remedy}")
    if hashlib.sha256(path.read_bytes()).hexdigest() != _SHA256[name]:
        raise OSError(f"{path} differs from the published file. {remedy}")
    return path


def _download(name: str) -> Path:
    """Return the path of a data set in the cache, fetching and checking it if need be."""
    import pooch

    url = _URL.format(name=name)
    try:
        path = pooch.retrieve(
            url, f"sha256:{_SHA256[name]}", fname=f"{name}.txt", path=pooch.os_cache("pymc_cmp")
        )
    except (OSError, ValueError) as error:  # pooch reports a wrong checksum as a ValueError
        raise OSError(
            f"Could not download the {name} data. Connect to the network, or save {url} in a "
            f"folder and set the environment variable {_FOLDER_VARIABLE} to that folder."
        ) from error
    return Path(path)
