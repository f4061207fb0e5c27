"""A class name means one thing in the whole library."""

import re
from collections import Counter
from pathlib import Path

import weeda


def test_no_class_name_is_used_twice():
    sources = [file.read_text(encoding="utf-8") for file in Path(weeda.__file__).parent.rglob("*.py")]
    names = Counter(name for source in sources for name in re.findall(r"(?m)^class ([A-Z]\w*)", source))
    assert names["Problem"] == 1
    assert [name for name, count in names.items() if count > 1] == []
