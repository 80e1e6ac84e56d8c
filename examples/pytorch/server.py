"""The server: python server.py ADDRESS. It prints a line of JSON for each result."""

import json
import sys

import fastsecagg
import task

model = task.network()
with fastsecagg.Server(
    base=model,
    iterations=task.ITERATIONS,
    max_weight=task.MOST_EXAMPLES,
    resume="run.json",
    listen=sys.argv[1],
    identity="server.key",
    roster="roster.txt",
) as server:
    print(server.address, flush=True)
    for outcome in server:
        fastsecagg.load_into(model, outcome.result)
        report = outcome.report
        line = dict(
            iteration=report.iteration, included=report.included, accuracy=task.accuracy(model)
        )
        print(json.dumps(line), flush=True)
