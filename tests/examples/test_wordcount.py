import codecs
import os
import subprocess
import sys
from collections import Counter

import pytest

from examples.wordcount import GRIDS, count_words, splits_of
from tests.grid.scenes import COUNTS, ROOT, TEXT


def wordcount(*arguments, cwd):
    command = [sys.executable, ROOT / "examples/wordcount.py", *arguments]
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}  # the output is UTF-8 regardless
    return subprocess.run(command, capture_output=True, encoding="utf-8", cwd=cwd, env=environment)


@pytest.mark.timeout(400)
@pytest.mark.long
@pytest.mark.parametrize("grid", GRIDS)
def test_it_prints_only_the_counts_although_a_mapper_lies(grid, tmp_path):
    files = {"plain": TEXT.encode(), "marked": codecs.BOM_UTF8 + TEXT.encode(), "empty": b""}
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    run = wordcount(*files, "--grid", grid, "--lying-mappers", "1", cwd=tmp_path)
    assert run.returncode == 0, run.stderr
    assert sorted(run.stdout.splitlines()) == sorted(f"{w}\t{2 * n}" for w, n in COUNTS.items())
    (row,) = (line for line in run.stderr.splitlines() if "other manifest" in line)
    assert row.split()[:2] == ["w0", "producer"]
    assert sorted(os.listdir(tmp_path)) == sorted(files)


@pytest.mark.long
def test_more_liars_than_it_tolerates_give_no_counts(tmp_path):
    run = wordcount(ROOT / "LICENSE", "--lying-mappers", "2", "--faulty", "1", cwd=tmp_path)
    assert (run.returncode, run.stdout) == (1, "")
    assert "map task 0 went wrong" in run.stderr


@pytest.mark.long
def test_a_missing_file_gets_one_line(tmp_path):
    run = wordcount("absent.txt", cwd=tmp_path)
    assert (run.returncode, run.stdout) == (2, "")
    assert run.stderr == "wordcount: [Errno 2] No such file or directory: 'absent.txt'\n"


@pytest.mark.parametrize("split_bytes", [1, 2, 3, 7, 5000])
def test_splits_cut_no_word_and_no_character(tmp_path, split_bytes):
    text = f"東京\u3000é\x1ca\x85b\r\n\ufeffmid {'x' * 9000}\tà\u00a0à  end"
    (path := tmp_path / "text").write_bytes(text.encode())
    splits = list(splits_of(path, split_bytes))
    assert len(splits) > 1
    assert sum(map(count_words, splits), Counter()) == Counter(text.split())


@pytest.mark.parametrize(
    ("encoding", "message"),
    [("utf-16", "looks like UTF-16"), ("utf-16-be", "looks like UTF-16"), ("latin-1", "at byte 7")],
)
def test_other_encodings_are_refused(tmp_path, encoding, message):
    (path := tmp_path / "text").write_text("one café", encoding=encoding)
    with pytest.raises(ValueError, match=message):
        list(splits_of(path, 2))
