"""usage: confine.py PROFILE PROGRAM [ARGUMENT...]

Runs a program under a container seccomp profile, which libseccomp loads as a runtime would.
"""

import ctypes
import json
import os
import sys
from pathlib import Path

ACTIONS = {"SCMP_ACT_ALLOW": 0x7FFF0000, "SCMP_ACT_ERRNO": 0x00050000, "SCMP_ACT_KILL_PROCESS": 0x80000000}
MASKED_EQUAL = 7


class Comparison(ctypes.Structure):
    _fields_ = [("index", ctypes.c_uint), ("op", ctypes.c_int), ("mask", ctypes.c_uint64), ("value", ctypes.c_uint64)]


def main() -> None:
    profile = json.loads(Path(sys.argv[1]).read_text())
    seccomp = ctypes.CDLL("libseccomp.so.2")
    seccomp.seccomp_init.restype = ctypes.c_void_p
    default = ctypes.c_uint32(ACTIONS[profile["defaultAction"]] | profile["defaultErrnoRet"])
    context = ctypes.c_void_p(seccomp.seccomp_init(default))
    for rule in profile["syscalls"]:
        conditions = rule.get("args", [])
        action = ACTIONS[rule["action"]] | rule.get("errnoRet", 0)
        assert all(c["op"] == "SCMP_CMP_MASKED_EQ" for c in conditions)
        comparisons = [Comparison(c["index"], MASKED_EQUAL, c["value"], c["valueTwo"]) for c in conditions]
        array = (Comparison * len(comparisons))(*comparisons)
        for name in rule["names"]:
            number = seccomp.seccomp_syscall_resolve_name(name.encode())
            assert seccomp.seccomp_rule_add_array(context, action, number, len(array), array) == 0, name
    assert seccomp.seccomp_load(context) == 0
    os.execv(sys.argv[2], sys.argv[2:])


if __name__ == "__main__":
    main()
