"""One fresh process: `python -m benchmarks.calls MODULE PICKLED_TASK SETTING`.

It prints the clock at its first answer, the seconds of a warm one, and the answer.
"""

import importlib
import json
import pickle
import sys
import time
import timeit
from pathlib import Path

module, path, setting = sys.argv[1:]
call = importlib.import_module(module).call(
    pickle.loads(Path(path).read_bytes()), *json.loads(setting)
)
answer, answered = call(), time.time()
warm = timeit.timeit(call, number=1)
if warm < 0.2:
    warm = min(timeit.repeat(call, number=1, repeat=5))
print(json.dumps([answered, warm, answer.tolist()]))
