#!/usr/bin/env python3
"""A team member that needs no account: it reads its turn on standard input and prints its reply."""

import re
import sys
from pathlib import Path


def untidy_files():
    return [path for path in sorted(Path().glob("*.txt")) if re.search(rb"[ \t]$", path.read_bytes(), re.M)]


def find():
    untidy = untidy_files()
    for path in untidy:
        print(f"DISCOVERY: {path} has spaces at the end of a line")
    if not untidy:
        print("Every file is tidy. <<DONE>>")


def fix(news):
    for path in untidy_files():
        if f"DISCOVERY: {path} " in news:
            path.write_bytes(re.sub(rb"[ \t]+$", b"", path.read_bytes(), flags=re.M))
            print(f"DECISION: trim {path}")
    print("Please look again. <<DONE>>")


if __name__ == "__main__":
    news = sys.stdin.read().rpartition("\n# New messages\n")[2]
    if sys.argv[1] == "find":
        find()
    else:
        fix(news)
