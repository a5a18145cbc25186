"""Stopping a change to a cube at each of its steps, as a kill would."""

import itertools
import shutil
from unittest import mock

from lostat.cube.format.folder import LocalFolder

# The summary's many files are all alike, and a real kill would free the lock.
_NO_STEPS = ("summary/", "status/leases", "status/alive")


class _Killed(BaseException):
    pass


def cut_short(start, change, every=1):
    """Yield copies of a cube, on each of which `change` was stopped a few steps later."""
    for steps in itertools.count(0, every):
        folder, taken = shutil.copytree(start, start.parent / f"cut-{steps}"), itertools.count()

        def limited(action, taken=taken, steps=steps):
            def step(self, key, *arguments, **more):
                if not key.startswith(_NO_STEPS) and next(taken) >= steps:
                    raise _Killed
                return action(self, key, *arguments, **more)

            return step

        actions = {x: limited(getattr(LocalFolder, x)) for x in ("write", "copy", "remove")}
        try:
            with mock.patch.multiple(LocalFolder, **actions):
                change(folder)
        except _Killed:
            yield folder
        else:
            return
