import sys
import unicodedata

from okmflow.tables import printable


def test_controls_are_spelt_out():
    assert printable("a\x1b[2J\n\x9b\u202e\ud800") == r"a\x1b[2J\n\x9b\u202e\ud800"


def test_no_control_or_line_break_is_left():
    shown = printable("".join(map(chr, range(sys.maxunicode + 1))))
    assert not {"Cc", "Cs", "Zl", "Zp"} & set(map(unicodedata.category, shown))


def test_ordinary_text_is_unchanged():
    text = "Tromsø 東京 👩‍🔬 C:\\temp [bold]"
    assert printable(text) == text
