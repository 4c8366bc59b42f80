"""Find levels that are probably one level, spelt in two ways."""

import re
import unicodedata
from difflib import SequenceMatcher

# A terminal's colour codes, HTML's tags, control characters, soft hyphens and marks of no width.
_INVISIBLE = re.compile(
    r"\x1b\[[\d;]*m|</?[a-z]+ ?/?>|[\x00-\x1f\x7f\xad\u200b\u200e\u200f\u2060\ufeff]"
)
# Marks at either end, and joints between words. Signs stay, as do the marks in "1-2" and ".5".
_PUNCTUATION = re.compile(
    r"^[\s\"'`*(\u2018\u201c]+(?=[^\W\d])|[\s.,;:!?\"'`*)\u2019\u201d\u2026\u3002]+$"
    r"|(?<=[^\W\d_])[\s_.\-\u2010-\u2015'\u2019]+(?=[^\W\d_])|(?<=[^\W\d_])[\s_]+(?=\d)"
)
# A slip of typing is in at most this many rows, its level in at least this many times as many; its
# word has this many letters; and among more levels than this, two would be alike by chance.
_RARE, _RARER, _LETTERS, _MOST_LEVELS = 2, 5, 4, 50


def _plain(level: str) -> str:
    spaced = " ".join(unicodedata.normalize("NFKC", level).casefold().split())
    return _INVISIBLE.sub("", spaced)


def _is_slip(stray: str, level: str) -> bool:
    """Tell whether one word has a letter wrong, added, lost or swapped."""
    strays, words = (re.findall(r"[^\W\d_]+|\S", _plain(text)) for text in (stray, level))
    pairs = [pair for pair in zip(strays, words, strict=False) if pair[0] != pair[1]]
    if len(strays) != len(words) or len(pairs) != 1 or len(pairs[0][1]) < _LETTERS:
        return False
    [(a, b)] = pairs
    if a[:-1] == b[:-1] and (a + b).isascii():  # A last letter often counts, as in siteA and siteB.
        return False
    shared = sum(block.size for block in SequenceMatcher(None, a, b).get_matching_blocks())
    return shared >= max(len(a), len(b)) - 1


def twins(counts: dict[str, int]) -> list[tuple[str, str]]:
    """Return the pairs of such levels, given each level's number of rows."""
    seen: dict[str, str] = {}
    pairs = []
    for level in counts:
        plain = _plain(level)
        if (twin := seen.setdefault(_PUNCTUATION.sub("", plain) or plain, level)) != level:
            pairs.append((twin, level))
    if len(counts) <= _MOST_LEVELS:
        for stray in (level for level, count in counts.items() if count <= _RARE):
            common = (x for x, count in counts.items() if count >= _RARER * counts[stray])
            pairs += [(level, stray) for level in common if _is_slip(stray, level)]
    return pairs
