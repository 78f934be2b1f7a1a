"""`mutations.py` takes too long for every commit, but its edits must keep fitting the source."""

import pytest
from mutations import MUTATIONS, PACKAGE, files_of


@pytest.mark.parametrize(("file", "old", "new", "module"), MUTATIONS)
def test_each_mutation_still_applies(file, old, new, module):
    text = (PACKAGE / file).read_text("utf-8")
    assert text.count(old) == 1
    compile(text.replace(old, new), file, "exec")
    assert files_of(module)
