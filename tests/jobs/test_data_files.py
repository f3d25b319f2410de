import hashlib
import os
from pathlib import Path

import pytest

from cmm import InputError
from cmm.execution.data_files import DataFile, FilePattern, buckets, data_files, escaped


def touch(*paths):
    for path in map(Path, paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(path.name)


@pytest.mark.parametrize(
    ("pattern", "expected"),
    [
        ("d/{x}dB/*.npz", {"d/-1.5dB/s2.npz": {"x": "-1.5"}, "d/3dB/s2.npz": {"x": "3"},
                           "d/3dB/s10.npz": {"x": "3"}}),
        ("d/**/s1?.npz", {"d/3dB/s10.npz": {}}),
        ("./d/3dB/s[!1].npz", {"d/3dB/s2.npz": {}}),
        ("e/{x}/{x}_{y}.csv", {"e/a/a_1_2.csv": {"x": "a", "y": "1_2"}}),
    ],
)  # fmt: skip
def test_a_pattern_gives_its_files_in_counting_order_with_their_values(pattern, expected):
    touch("d/3dB/s10.npz", "d/3dB/s2.npz", "d/-1.5dB/s2.npz", "d/3dB/.s1.npz", "d/dB/s1.npz")
    touch("d/3dB/folder.npz/x", "e/a/a_1_2.csv", "e/a/b_1.csv")
    found = FilePattern(pattern)
    assert [(path, found.values(path)) for path in found.matches()] == list(expected.items())


@pytest.mark.parametrize("folder", ["run{1}", "run{x}", "[a]", "a*", "a?", "]^\\ $(x) é"])
def test_a_folders_name_is_never_taken_for_a_pattern(folder):
    touch(f"{folder}/s.npy", "a/s.npy", "ab/s.npy", "run1/s.npy")
    assert FilePattern(f"{escaped(folder)}/*.npy").matches() == [f"{folder}/s.npy"]


@pytest.mark.parametrize("pattern", ["d/{}/*", "d/{a,b}/*", "d/{x/*", "d/{x:.1f}", "[z-a]"])
def test_a_malformed_pattern_is_refused(pattern):
    with pytest.raises(InputError, match=r"braces|brackets"):
        FilePattern(pattern)


def test_a_change_is_seen_though_the_size_and_the_date_are_kept(monkeypatch):
    monkeypatch.setattr("cmm.execution.data_files._SETTLED_SECONDS", -1)
    (path := Path("s.npy")).write_text("before")
    (before,) = data_files(["s.npy"], Path("memory"))
    assert before.checksum == hashlib.sha256(b"before").hexdigest()
    dates = path.stat()
    path.write_text("after!")
    while path.stat().st_ctime_ns == dates.st_ctime_ns or path.stat().st_mtime > dates.st_mtime:
        os.utime(path, ns=(dates.st_atime_ns, dates.st_mtime_ns))
    assert (
        data_files(["s.npy"], Path("memory"))[0].checksum == hashlib.sha256(b"after!").hexdigest()
    )
    with pytest.raises(InputError, match=r"s\.npy: changed while"):
        before.refuse_change()


def test_a_broken_link_is_named_and_not_left_out():
    Path("s.npy").symlink_to("gone.npy")
    with pytest.raises(InputError, match=r"s\.npy: cannot be read"):
        DataFile.at(*FilePattern("*.npy").matches())


def test_a_new_item_disturbs_only_the_list_that_it_joins():
    names = [f"shot{i}.npy" for i in range(0, 400, 2)]
    before = set(map(tuple, buckets(names, str, lambda _: 1, 10)))
    assert sorted(x for batch in before for x in batch) == sorted(names)
    assert max(map(len, before)) <= 10 and len(before) < 45
    for new in ("a.npy", *(f"shot{i}.npy" for i in range(1, 400, 14))):
        after = set(map(tuple, buckets([*names, new], str, lambda _: 1, 10)))
        assert len(before - after) <= 1
