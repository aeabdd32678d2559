"""python two_reversals.py MODEL FACTS OPTIONS: print the seconds of a first and a second reversal in one process.

It uses only public names, so that it can run under another checkout's code.
"""

import json
import sys
import time

import surgery

if __name__ == "__main__":
    model, options = surgery.load(sys.argv[1], device="cpu"), json.loads(sys.argv[3])
    for fact in json.loads(sys.argv[2]):
        began = time.perf_counter()
        surgery.reverse(model, surgery.Fact(**fact), progress=False, **options)
        print(time.perf_counter() - began)
