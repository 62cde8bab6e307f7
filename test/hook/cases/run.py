"""Runs each case in a process of its own, and prints the answers as one JSON object.

    run.py [--without NEED]... [TEXT]     only the cases whose name holds TEXT
"""
import argparse
import json
import os
import signal
import sys
import tempfile
import traceback

sys.dont_write_bytecode = True
import accepting, addresses, connecting, descriptors, endings, options, resets, sharing, transfers
from kit import CASES, PATIENCE

AT_ONCE = 8


def start(function):
    answer = tempfile.TemporaryFile("w+")
    pid = os.fork()
    if pid != 0:
        return pid, answer
    os.setpgid(0, 0)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
    try:
        json.dump({"saw": function()}, answer, default=repr)
    except BaseException:
        json.dump({"failed": traceback.format_exc()}, answer)
    answer.flush()
    os._exit(0)


def main():
    parser = argparse.ArgumentParser()
    parser.add_argument("--without", action="append", default=[])
    parser.add_argument("text", nargs="?", default="")
    arguments = parser.parse_args()
    waiting = [name for name, (_, need) in CASES.items() if arguments.text in name and need not in arguments.without]
    running, answers = {}, {}
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGCHLD])
    while waiting or running:
        if waiting and len(running) < AT_ONCE:
            name = waiting.pop(0)
            pid, answer = start(CASES[name][0])
            running[pid] = name, answer
            continue
        pid, status = os.waitpid(-1, os.WNOHANG)
        if pid != 0:
            name, answer = running.pop(pid)
            answer.seek(0)
            answers[name] = json.loads(answer.read() or json.dumps({"failed": f"ended with status {status}"}))
            answer.close()
        elif not signal.sigtimedwait([signal.SIGCHLD], 1.5 * PATIENCE):
            for stuck in running:
                os.killpg(stuck, signal.SIGKILL)
    print(json.dumps(answers, indent=1))


main()
