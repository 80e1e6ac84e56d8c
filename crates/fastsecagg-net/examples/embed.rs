//! Federated averaging in one process: five clients fit a line, over real TCP, and stay connected.
//!
//! Run it with `cargo run --release --example embed`.

use fastsecagg_net::{
    Aggregate, Client, ClientOptions, ClientSettings, Context, Error, Plan, Schema, Server,
    ServerOptions, Settings, Submission, Tensors,
};

const CLIENTS: usize = 5;
const ITERATIONS: u64 = 20;

/// Gradient descent on this client's private points of `y = 3x - 1`.
fn train([mut slope, mut offset]: [f32; 2], points: &[f32]) -> [f32; 2] {
    for &x in points.iter().cycle().take(100) {
        let error = slope * x + offset - (3.0 * x - 1.0);
        slope -= 0.02 * error * x;
        offset -= 0.02 * error;
    }
    [slope, offset]
}

async fn participate(address: String, index: usize) -> Result<(), Error> {
    let settings = ClientSettings::open(&format!("client-{index}"))?;
    let mut client = Client::new(&address, settings, ClientOptions::default())?;
    let points: Vec<f32> = (0..10 + 5 * index)
        .map(|i| ((i * 7 + index) as f32).sin())
        .collect();
    let mut model = [0.0f32; 2];
    for _ in 0..ITERATIONS {
        let mut submission = Submission::new(Tensors::vector(&train(model, &points))?);
        submission.weight = points.len() as u64;
        submission.context = Context::new(model.map(f32::to_le_bytes).as_flattened());
        if let Some(mean) = client.aggregate(submission).await?.result {
            let mean = mean.as_slice()[0].to_f64();
            model = [mean[0] as f32, mean[1] as f32];
        }
    }
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut settings = Settings::new(CLIENTS, Schema::vector(2)?);
    settings.encoding.aggregate = Aggregate::Mean;
    settings.encoding.max_weight = 100;
    settings.share_result = true;
    let mut server = Server::bind(
        "127.0.0.1:0",
        Plan::new(&settings)?,
        ServerOptions::default(),
    )
    .await?;

    let address = server.local_addr().to_string();
    let clients: Vec<_> = (0..CLIENTS)
        .map(|index| tokio::spawn(participate(address.clone(), index)))
        .collect();
    for iteration in 1..=ITERATIONS {
        let mean = server.aggregate().await?.aggregated;
        let model = mean.tensors.as_slice()[0].to_f64();
        println!(
            "iteration {iteration:2}: y = {:.3}x {:+.3} from {} points",
            model[0], model[1], mean.total_weight
        );
    }
    server.close().await;
    for client in clients {
        client.await??;
    }
    Ok(())
}
