import os
import stat

import pytest

from tlmtl.storage import replacing


@pytest.fixture
def earlier(tmp_path):
    path = tmp_path / "result.csv"
    path.write_text("earlier")
    return path


def test_the_file_changes_only_when_the_block_ends(earlier):
    with replacing(earlier) as draft:
        draft.write_text("later")
        assert (earlier.read_text(), draft.suffix) == ("earlier", ".csv")
    assert earlier.read_text() == "later"
    assert list(earlier.parent.iterdir()) == [earlier]


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_failure_leaves_the_earlier_file_and_no_draft(earlier, error):
    def write():
        with replacing(earlier) as draft:
            draft.write_text("lat")
            raise error

    with pytest.raises(error):
        write()
    assert earlier.read_text() == "earlier"
    assert list(earlier.parent.iterdir()) == [earlier]


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX links and modes")
def test_links_and_permissions_are_kept(earlier):
    earlier.chmod(0o600)
    link = earlier.with_name("latest.csv")
    link.symlink_to(earlier)
    with replacing(link) as draft:
        draft.write_text("later")
    assert link.is_symlink()
    assert (earlier.read_text(), stat.S_IMODE(earlier.stat().st_mode)) == ("later", 0o600)


@pytest.mark.skipif(os.name != "posix", reason="needs named pipes")
def test_a_pipe_is_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with replacing(tmp_path / "pipe") as draft:
        assert draft == tmp_path / "pipe"
    assert (tmp_path / "pipe").is_fifo()


def test_errors_name_the_users_path(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"does not exist.*absent"), replacing(tmp_path / "absent" / "a.nc"):
        pass
    with pytest.raises(IsADirectoryError, match="folder"), replacing(tmp_path):
        pass
