import errno
import os

import pytest

from torchsmc.support import storage


@pytest.fixture
def pauses(monkeypatch):
    monkeypatch.setattr(storage.time, "sleep", (taken := []).append)
    return taken


@pytest.mark.parametrize(("call", "number"), [("replace", errno.EACCES), ("fsync", errno.ENOSPC), ("open", errno.EIO)])
@pytest.mark.parametrize("refusals", [2, 100])
def test_a_passing_refusal_is_outlasted_and_a_lasting_one_harms_nothing(
    tmp_path, monkeypatch, pauses, call, number, refusals
):
    def refuse(*arguments):
        if len(pauses) < refusals:
            raise OSError(number, os.strerror(number))
        return plain(*arguments)

    plain = getattr(os, call)
    (path := tmp_path / "file").write_bytes(b"old")
    with monkeypatch.context() as patch:
        patch.setattr(os, call, refuse)
        if refusals == 2:
            storage.write(path, b"new")
        else:
            with pytest.raises(OSError, match="intact"):
                storage.write(path, b"new")
    assert path.read_bytes() == (b"new" if refusals == 2 else b"old")
    assert list(tmp_path.iterdir()) == [path]


def test_a_missing_folder_is_not_waited_for(tmp_path, pauses):
    with pytest.raises(FileNotFoundError, match="Could not write"):
        storage.write(tmp_path / "absent" / "file", b"")
    assert not pauses
