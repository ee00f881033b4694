"""What a command writes when it is killed, or meets an ASCII terminal or a full disk."""

import signal
import subprocess
import sys


def test_a_kill_leaves_no_half_file(tmp_path):
    program = (
        "import os, pathlib\n"
        "from harp_dac.support.outputs import replacing\n"
        "with replacing(pathlib.Path('a')) as file:\n"
        "    file.write(bytes(10**6)), os.kill(os.getpid(), 9)"
    )
    assert (
        subprocess.run([sys.executable, "-c", program], cwd=tmp_path).returncode == -signal.SIGKILL
    )
    assert [path for path in tmp_path.iterdir() if path.suffix != ".partial"] == []


def test_an_ascii_terminal_and_a_full_disk_give_one_clear_line():
    program = (
        "from harp_dac.support.errors import run_command, writing_to\n"
        "def main(argv):\n"
        "    print('caf\\xe9')\n"
        "    with writing_to('out'), open('/dev/full', 'w') as file: file.write('x')\n"
        "run_command(main)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, env={"PYTHONIOENCODING": "ascii"}
    )
    assert (done.stdout, done.stderr) == (b"caf\\xe9\n", b"error: out: No space left on device\n")
