"""Find twins: levels of a factor that are probably one level, spelt in two ways."""

import re
import unicodedata
from difflib import SequenceMatcher

# A terminal's colour codes, HTML's tags, control characters, soft hyphens and marks of no width.
_INVISIBLE = re.compile(
    r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|[\x00-\x1f\x7f\xad\u200b\u200e\u200f\u2060\ufeff]"
)
# Punctuation that does not tell levels apart. Signs stay, as do the marks in "1-2" and ".5".
_PUNCTUATION = re.compile(
    r"^[\s\"'`*(\u2018\u201c]+(?=[^\W\d])"  # before the first word
    r"|[\s.,;:!?\"'`*)\u2019\u201d\u2026\u3002]+$"  # at the end
    r"|(?<=[^\W\d_])[\s_.\-\u2010-\u2015'\u2019]+(?=[^\W\d_])"  # between two words
    r"|(?<=[^\W\d_])[\s_]+(?=\d)"  # between a word and a number
)
# A run of letters, or any other single character but a space.
_WORD = re.compile(r"[^\W\d_]+|\S")
# A slip of typing is in no more rows than this.
_MOST_ROWS_OF_SLIP = 2
# The level that was meant is in at least this many times as many rows as its slip.
_LEAST_ROW_RATIO = 5
# Shorter words than this often differ by one letter on purpose.
_LEAST_LETTERS = 4
# Among more levels than this, two would be a slip apart by chance.
_MOST_LEVELS = 50


def twins(counts: dict[str, int]) -> list[tuple[str, str]]:
    """Return the pairs of levels that are probably one, given each level's number of rows."""
    pairs = _alike_but_for_style(list(counts))
    if len(counts) <= _MOST_LEVELS:
        pairs += _slips_of_typing(counts)
    return pairs


def _alike_but_for_style(levels: list[str]) -> list[tuple[str, str]]:
    """Pair each level with the first that differs from it only in case, spacing or punctuation."""
    first_spellings: dict[str, str] = {}
    pairs = []
    for level in levels:
        folded = _folded(level)
        bare = _PUNCTUATION.sub("", folded) or folded
        first_spelling = first_spellings.setdefault(bare, level)
        if first_spelling != level:
            pairs.append((first_spelling, level))
    return pairs


def _slips_of_typing(counts: dict[str, int]) -> list[tuple[str, str]]:
    """Pair common levels with the rare ones that look like slips for them."""
    pairs = []
    for stray, stray_count in counts.items():
        if stray_count > _MOST_ROWS_OF_SLIP:
            continue
        for level, count in counts.items():
            if count >= _LEAST_ROW_RATIO * stray_count and _is_slip(stray, level):
                pairs.append((level, stray))
    return pairs


def _folded(level: str) -> str:
    """Return a level in lower case, with single spaces and no invisible characters."""
    words = unicodedata.normalize("NFKC", level).casefold().split()
    return _INVISIBLE.sub("", " ".join(words))


def _is_slip(stray: str, level: str) -> bool:
    """Tell whether ``stray`` is ``level`` with one letter wrong, added, lost or swapped."""
    stray_words = _WORD.findall(_folded(stray))
    level_words = _WORD.findall(_folded(level))
    if len(stray_words) != len(level_words):
        return False
    word_pairs = zip(stray_words, level_words, strict=True)
    differing = [(typed, meant) for typed, meant in word_pairs if typed != meant]
    if len(differing) != 1:
        return False
    [(typed, meant)] = differing
    if len(meant) < _LEAST_LETTERS:
        return False
    if typed[:-1] == meant[:-1] and (typed + meant).isascii():
        return False  # A last letter often counts, as in siteA and siteB.
    blocks = SequenceMatcher(None, typed, meant).get_matching_blocks()
    shared_letters = sum(block.size for block in blocks)
    return shared_letters >= max(len(typed), len(meant)) - 1
