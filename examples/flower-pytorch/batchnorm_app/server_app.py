"""The ServerApp. It sets no range or bits."""

from fastsecagg.flower import FastSecAggWorkflow
from flwr.app import ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from . import task

app = ServerApp()


def evaluate(number: int, arrays: ArrayRecord) -> MetricRecord:
    model = task.network()
    model.load_state_dict(arrays.to_torch_state_dict())
    batches = float(arrays["1.num_batches_tracked"].numpy())
    return MetricRecord({"accuracy": task.accuracy(model), "batches": batches})


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    nodes = int(config["nodes"])
    strategy = FedAvg(fraction_evaluate=0.0, min_train_nodes=nodes, min_available_nodes=nodes)
    workflow = FastSecAggWorkflow(roster=str(config["roster"]))
    strategy.start(
        grid=workflow.secure(grid, strategy),
        initial_arrays=ArrayRecord(task.network().state_dict()),
        num_rounds=int(config["rounds"]),
        evaluate_fn=evaluate,
    )
