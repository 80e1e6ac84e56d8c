"""The Flower ServerApp: Flower's own FedAvg, on a secure Grid."""

from fastsecagg.flower import FastSecAggWorkflow
from flwr.app import Array, ArrayRecord, Context, MetricRecord
from flwr.serverapp import Grid, ServerApp
from flwr.serverapp.strategy import FedAvg

from . import task

app = ServerApp()


@app.main()
def main(grid: Grid, context: Context) -> None:
    config = context.run_config
    workflow = FastSecAggWorkflow(max_weight=task.TRAINING_DIGITS)
    strategy = FedAvg(fraction_evaluate=0.0, min_available_nodes=int(config["clients"]))

    def evaluate(number: int, arrays: ArrayRecord) -> MetricRecord:
        accuracy = task.accuracy({name: array.numpy() for name, array in arrays.items()})
        context.state.metric_records.setdefault("accuracy", MetricRecord())[str(number)] = accuracy
        # Later rounds go on with whoever is still there.
        strategy.min_available_nodes = strategy.min_available_nodes if number == 0 else 3
        return MetricRecord({"accuracy": accuracy})

    strategy.start(
        grid=workflow.secure(grid, strategy),
        initial_arrays=ArrayRecord(
            {name: Array(value) for name, value in task.initial_model().items()}
        ),
        num_rounds=int(config["rounds"]),
        timeout=float(config["timeout"]),
        evaluate_fn=evaluate,
    )
