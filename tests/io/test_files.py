"""Saved files, checkpoints and interrupts: nothing is lost."""

import io
import json
import os
import tracemalloc
import zipfile

import numpy as np
import odl
import pytest
from problems import OPERATORS, entries, problem

import odl_ddirli as dd
from odl_ddirli.core.files.archive import read_archive, write_archive
from odl_ddirli.core.files.atomic import atomic_path


def learned_for(name, learner=dd.learn_operator):
    op, _, _, inputs, outputs = problem(name)
    return learner(inputs, outputs, domain=op.domain, range=op.range)


def assert_same_space(space, expected):
    """Compare part by part, since ODL 0.8 compares array weights by identity."""
    assert type(space) is type(expected) and space.exponent == expected.exponent
    if isinstance(space, odl.ProductSpace):
        for part, expected_part in zip(space, expected, strict=True):
            assert_same_space(part, expected_part)
    else:
        assert (space.shape, space.dtype) == (expected.shape, expected.dtype)
    if isinstance(space, odl.DiscretizedSpace):
        assert space.partition == expected.partition
    weights = [
        s.weighting.array
        if "Array" in type(s.weighting).__name__
        else s.weighting.const
        for s in (space, expected)
    ]
    np.testing.assert_array_equal(*weights)


@pytest.mark.parametrize("learner", [dd.learn_operator, dd.learn_kernel_operator])
@pytest.mark.parametrize("name", OPERATORS)
def test_operators_and_results_come_back_whole(name, learner, tmp_path):
    op, truth, data, *_ = problem(name)
    learned, path = learned_for(name, learner), tmp_path / "no suffix"
    dd.save(learned, path)
    loaded = dd.load(path)
    np.testing.assert_array_equal(entries(loaded(truth)), entries(learned(truth)))
    result = dd.ddirli(op, op.domain.zero(), data, 3, learned=loaded, noise_std=1e-6)
    dd.save(result, path)
    again = dd.load(path)
    assert_same_space(again.x.space, op.domain)
    assert again.x.norm() == result.x.norm()
    np.testing.assert_equal(vars(again) | {"x": 0}, vars(result) | {"x": 0})
    assert [file.name for file in tmp_path.iterdir()] == ["no suffix"]


def test_no_truncation_or_flipped_byte_gives_other_values(tmp_path):
    path = tmp_path / "a.npz"
    # zipfile reads 4 kB ahead, which tests the checksum of a short member by chance.
    arrays = {"long": np.arange(530.0), "last": np.ones((2, 3), "f4", order="F")}
    write_archive(path, {"kind": "test"}, arrays)
    whole, (header, _) = path.read_bytes(), read_archive(path)
    with path.open("r+b", buffering=0) as file:
        for position, byte in reversed(list(enumerate(whole))):
            for value in (byte ^ 1 << position % 8, byte ^ 255, byte):
                file.seek(position)
                file.write(bytes([value]))
                if value == byte:
                    continue
                try:
                    found = read_archive(path)
                except ValueError as refusal:
                    assert "a.npz" in str(refusal)
                else:  # The byte means nothing to us, as in a member's date.
                    np.testing.assert_equal(found, (header, arrays))
        for length in reversed(range(len(whole))):
            file.truncate(length)
            with pytest.raises(ValueError, match="truncated"):
                dd.load(path)


@pytest.mark.parametrize("compression", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
@pytest.mark.parametrize("shape", [(10**4, 10**4), (2,), ()])
def test_a_member_must_hold_what_it_claims(tmp_path, compression, shape):
    path, member = tmp_path / "a.npz", io.BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(member, claim)
    write_archive(path, {}, {})
    with zipfile.ZipFile(path, "a", compression) as archive:
        archive.writestr("x.npy", member.getvalue() + bytes(24))
    assert_damaged_without_allocation(path)


@pytest.mark.parametrize("name", ["left_vectors", "singular_values", "right_vectors"])
def test_a_repacked_file_with_a_shorter_array_is_refused(tmp_path, name):
    path = tmp_path / "a.npz"
    dd.save(learned_for("3-D"), path)
    with np.load(path) as file:
        members = dict(file)
    np.savez_compressed(path, **members)
    np.testing.assert_array_equal(dd.load(path).matrix, learned_for("3-D").matrix)
    np.savez(path, **members | {name: members[name][:-1]})
    assert_damaged_without_allocation(path)


def assert_damaged_without_allocation(path):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="damaged"):
            dd.load(path)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o400])
def test_saving_over_a_file_keeps_its_permissions(tmp_path, mode):
    path, learned = tmp_path / "a.npz", learned_for("3-D")
    (tmp_path / "plain").touch()
    dd.save(learned, path)
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    path.chmod(mode)
    os.utime(path, (0, 0))
    dd.save(learned, path)
    assert path.stat().st_mode & 0o777 == mode and path.stat().st_mtime > 0
    with atomic_path(path) as unfinished:
        assert unfinished.stat().st_mode & 0o077 == 0


def test_foreign_and_newer_files(tmp_path):
    path = tmp_path / "a.npz"
    for write in (
        lambda: path.write_text("hello"),
        lambda: np.savez(path, images=np.ones(3)),
        lambda: np.savez(path, header=np.array([{}], object)),
    ):
        write()
        with pytest.raises(ValueError, match="not written by odl_ddirli"):
            dd.load(path)
    np.savez(path, header=json.dumps({"format": "odl_ddirli", "version": 99}))
    with pytest.raises(ValueError, match="upgrade"):
        dd.load(path)
    with pytest.raises(TypeError, match="`obj`"):
        dd.save(np.ones(3), path)


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "a.npz"
    dd.save(learned_for("3-D"), path)
    before = path.read_bytes()

    def full_disk(file, **arrays):
        file.write(b"PK")
        raise OSError("no space left")

    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="no space"):
        dd.save(learned_for("complex"), path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
