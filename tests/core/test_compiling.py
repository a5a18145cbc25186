import os
import shutil
import subprocess
import sys
from pathlib import Path

import lostat

SCRIPT = """
import numba, lostat.core.kernel as kernel
print(kernel.__file__, kernel.double(2))
"""
KERNEL = "import numba\n@numba.njit(cache=True)\ndef double(x): return 2 * x"


def test_kernels_compile_with_a_read_only_installation_and_no_home(tmp_path):
    root, ignored = Path(lostat.__file__).parent, shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(root, tmp_path / "lostat", ignore=ignored)
    (copy / "core/kernel.py").write_text(KERNEL)
    (copy / "core/__pycache__").touch()  # no user can write in a file, not even root
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "XDG_"))}
    printed = subprocess.check_output(
        [sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment | {"HOME": os.devnull}
    )
    assert printed.decode().split() == [str(copy / "core/kernel.py"), "4"]
