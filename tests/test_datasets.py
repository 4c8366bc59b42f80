import pooch
import pytest

from pymc_cmp import datasets
from tests.data import load


def test_nitrofen_is_boots_copy():
    frame = datasets.load("nitrofen")
    assert frame.shape == (50, 5)
    assert frame.loc[0, "total"] == 27
    assert (frame[["brood1", "brood2", "brood3"]].sum(axis=1) == frame["total"]).all()


def test_cotton_stages_are_in_growth_order():
    frame = load("cotton.txt")
    assert len(frame) == 125
    assert list(frame["stage"].cat.categories[[0, -1]]) == ["vegetative", "boll open"]
    assert frame["stage"].notna().all()


def test_unknown_name_lists_the_choices():
    with pytest.raises(ValueError, match="bromelia, cotton, nitrofen"):
        datasets.load("coton")


def test_folder_without_the_file_or_with_another(tmp_path, monkeypatch):
    monkeypatch.setenv("PYMC_CMP_DATA", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="unset PYMC_CMP_DATA"):
        datasets.load("cotton")
    (tmp_path / "cotton.txt").write_text("stage\tbolls\n")
    with pytest.raises(OSError, match="differs from the published"):
        datasets.load("cotton")


def test_download_is_checked_and_read(tmp_path, monkeypatch):
    def retrieve(url, known_hash, fname, path):
        assert url.endswith("/data-raw/sitophilus.txt")
        assert known_hash.startswith("sha256:2c2ee51b")
        (tmp_path / fname).write_text("extract\tninsect\nA\t1\n")
        return str(tmp_path / fname)

    monkeypatch.delenv("PYMC_CMP_DATA", raising=False)
    monkeypatch.setattr(pooch, "retrieve", retrieve)
    assert datasets.load("sitophilus").to_dict("list") == {"extract": ["A"], "ninsect": [1]}


def test_no_network_says_what_to_do(monkeypatch):
    def retrieve(*args, **kwargs):
        raise ConnectionError

    monkeypatch.delenv("PYMC_CMP_DATA", raising=False)
    monkeypatch.setattr(pooch, "retrieve", retrieve)
    with pytest.raises(OSError, match="set the environment variable PYMC_CMP_DATA"):
        datasets.load("soybean")
