"""The `dtil` command."""

import os
import signal
import sys

from . import _native


def main() -> None:
    # Python's own handler would only note a Ctrl-C, for when the command has ended.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    # Python worlds then run in this installation, unless `--python` says otherwise.
    os.environ["PATH"] = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
    sys.exit(_native.main(["dtil", *sys.argv[1:]]))


if __name__ == "__main__":
    main()
