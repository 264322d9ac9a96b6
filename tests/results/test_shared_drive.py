"""What hbsae writes gets the permissions of any other new file in its folder."""

import os
import stat
import struct
import time

import pytest

import hbsae
from hbsae.results.staging import staging
from tests.support import cli, milk_eblup

pytestmark = pytest.mark.usefixtures("no_pictures")

ACL = "system.posix_acl_access"


def permissions(path):
    acl = os.getxattr(path, ACL) if hasattr(os, "getxattr") and ACL in os.listxattr(path) else None
    return stat.S_IMODE(path.stat().st_mode), path.stat().st_gid, acl


def with_group(folder):
    others = {4242} if os.geteuid() == 0 else set(os.getgroups()) - {os.getegid()}
    if not others:
        pytest.skip("this user has only one group")
    os.chown(folder, -1, others.pop())
    folder.chmod(0o2770)


def with_default_acl(folder):
    """As `setfacl -d -m g:4242:rwx` would, in Linux's own format: (tag, permissions, id)."""
    entries = [(1, 7, -1), (4, 5, -1), (8, 7, 4242), (16, 7, -1), (32, 0, -1)]
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *each) for each in entries)
    try:
        os.setxattr(folder, "system.posix_acl_default", acl)
    except (AttributeError, OSError):
        pytest.skip("this file system has no ACLs")


@pytest.mark.parametrize(
    ("share", "umask", "mode"),
    [(None, 0o002, 0o664), (with_group, 0o007, 0o660), (with_default_acl, 0o077, 0o660)],
)
def test_colleagues_can_read_every_file(tmp_path, share, umask, mode):
    if share:
        share(tmp_path)
    before = os.umask(umask)
    try:
        (tmp_path / "plain").touch()
        cli("example", "milk", "--out", tmp_path)
        spec = tmp_path / "milk.toml"
        spec.write_text(spec.read_text().replace("[model]\n", '[model]\nmethod = "eb"\n'))
        assert cli("run", spec, "--out", tmp_path / "out").exit_code == 0
        milk_eblup().save(tmp_path / "new" / "fit.nc")
        hbsae.write_excel(milk_eblup(), tmp_path / "book.xlsx")
        with staging(tmp_path) as scratch:  # on Windows, files keep the ACL of their first folder
            assert permissions(scratch.parent) == permissions(tmp_path / "out")
    finally:
        os.umask(before)
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert len(files) >= 11
    assert set(map(permissions, files)) == {permissions(tmp_path / "plain")}
    assert permissions(tmp_path / "plain")[0] == mode


def test_another_machines_unfinished_files_are_left_for_a_day(tmp_path):
    (theirs := tmp_path / ".hbsae-99999999-elsewhere-1").mkdir()
    milk_eblup().save(tmp_path / "fit.nc")
    assert theirs.exists()
    os.utime(theirs, (0, time.time() - 25 * 3600))
    milk_eblup().save(tmp_path / "fit.nc")
    assert not theirs.exists()
