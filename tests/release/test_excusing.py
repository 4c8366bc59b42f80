"""The comparison lets a table grow, and a correction excuses what it names and nothing else."""

import dataclasses

import pandas as pd
import pytest

from tests.release import excusing
from tests.release.compare import AT_LEAST, SEARCHED, assert_same
from tests.release.excusing import Correction

TABLE = pd.DataFrame({"mean": [1.0, 2.0], "upper": [3.0, 4.0]}, ["a", "b"])
LONGER = pd.concat([TABLE, TABLE[:1].rename(index={"a": "c"})])


def results(table=TABLE, llf=-10.0, nobs=2):
    return {"nobs": nobs, "new": {"table": table}, SEARCHED: [{"llf": llf}]}


def is_twice_the_old(change):
    assert (change.stored, change.name, change.use) == ("the object", "fit, a", "new/table")
    assert change.new["upper"].equals(2 * change.old["upper"])


WIDER = Correction(["fit, *"], ["*/table"], "It was narrow.", is_twice_the_old, columns=["upper"])
DOUBLED = TABLE.assign(upper=[6.0, 8.0])


def compare(new, entry=WIDER, name="fit, a"):
    old = results()
    expected = excusing.corrected(name, new, old, [entry], lambda: "the object")
    assert_same(old, results(), "The old results are left alone")
    assert_same(new, expected, name)


def test_a_table_may_gain_columns_at_its_end_and_rows_where_it_is_marked():
    assert_same(TABLE.assign(df=5), TABLE, "table")
    assert_same({AT_LEAST: LONGER.assign(df=5)}, {AT_LEAST: TABLE}, "table")
    with pytest.raises(AssertionError):
        assert_same(LONGER, TABLE, "table")


@pytest.mark.parametrize("key", ["table", AT_LEAST])
@pytest.mark.parametrize(
    "table",
    [
        TABLE[["mean"]],
        TABLE.iloc[:, ::-1],
        TABLE[:1],
        LONGER[::-1],
        pd.concat([TABLE] * 2),
        DOUBLED,
    ],
)
def test_a_table_keeps_what_it_had(key, table):
    with pytest.raises(AssertionError):
        assert_same({key: table}, {key: TABLE}, "table")


def test_a_correction_excuses_its_columns():
    compare(results(DOUBLED))


def test_columns_may_be_numbered_as_those_of_conf_int_are():
    old = {"limits": TABLE.set_axis([0, 1], axis=1)}
    new = {"limits": DOUBLED.set_axis([0, 1], axis=1)}
    changes = []
    entry = Correction(["fit"], ["limits"], "It was narrow.", changes.append, columns=[1])
    assert_same(new, excusing.corrected("fit", new, old, [entry], object), "fit")
    assert len(changes) == 1


@pytest.mark.parametrize(
    ("new", "name"),
    [
        (results(TABLE.assign(upper=[6.0, 9.0])), "fit, a"),  # Its check fails.
        (results(DOUBLED.assign(mean=0.0)), "fit, a"),
        (results(DOUBLED, nobs=3), "fit, a"),
        (results(DOUBLED), "model, a"),
    ],
)
def test_it_excuses_nothing_else(new, name):
    with pytest.raises(AssertionError):
        compare(new, name=name)


def test_a_whole_result_is_excused_and_checked_where_it_differs():
    changes = []
    higher = Correction(["fit, a"], ["searched/0/llf"], "It was low.", changes.append)
    compare(results(llf=-10.0 + 1e-7), higher)  # Two searches may end this far apart.
    compare(results(llf=-9.0), higher)
    assert [(change.old, change.new) for change in changes] == [(-10.0, -9.0)]


@pytest.mark.parametrize(
    ("table", "fields", "idle"),
    [
        (DOUBLED, {}, []),
        (TABLE, {}, ["*/table", "fit, *", "upper"]),
        (TABLE, {"columns": []}, ["*/table", "fit, *"]),
        (DOUBLED, {"columns": ["upper", "mean"]}, ["mean"]),
        (DOUBLED, {"uses": ["new/table", "nobs"], "columns": []}, ["nobs"]),
        (DOUBLED, {"objects": ["fit, a", "fit, misspelt"]}, ["fit, misspelt"]),
    ],
)
def test_what_excuses_no_difference_is_found(table, fields, idle):
    entry = dataclasses.replace(WIDER, **fields)
    names = [("a release", "fit, a")]
    assert excusing.idle_parts(entry, names, lambda *_: (results(table), results())) == idle


def read(pair):
    model, draws = pair
    if model == "fresh":
        raise ValueError("Use the stored model.")
    return {"model": model, "draws": draws}


REFUSAL = excusing.Refusal(["posterior, a"], "stored", "", lambda _, stored, draws: (stored, draws))


def read_afresh(built, entries):
    return excusing.read_afresh("posterior, a", read, lambda: built, "stored", 1, entries)


def test_a_refusal_is_followed_by_its_remedy():
    assert read_afresh("fresh", [REFUSAL]) == {"model": "stored", "draws": 1}
    assert read_afresh("lenient", []) == {"model": "lenient", "draws": 1}


def test_a_refusal_must_be_listed_and_a_listed_one_must_happen():
    with pytest.raises(ValueError, match="stored model"):
        read_afresh("fresh", [])
    with pytest.raises(pytest.fail.Exception, match="DID NOT RAISE"):
        read_afresh("lenient", [REFUSAL])
