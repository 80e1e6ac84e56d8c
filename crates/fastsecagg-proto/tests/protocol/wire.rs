//! Frames that are damaged, oversized or hostile.

use fastsecagg_proto::wire::{self, Advertise, Frame, Geometry, Kind, Message, Offer, Terms};
use fastsecagg_proto::{Client, ClientSettings, DropCause, Phase, Settings};
use fastsecagg_tensor::{Schema, Tensors};

use crate::table::{Table, name};

fn table(clients: usize) -> Table {
    let mut table = Table::new(
        &Settings::new(clients, Schema::vector(5).unwrap()),
        vec![Tensors::vector(&[1f32; 5]).unwrap(); clients],
    );
    table.invite_all();
    table
}

#[test]
fn no_flipped_bit_or_cut_passes_as_a_frame() {
    let offer = table(3).players[0].down[0].clone();
    let read = |bytes: &[u8]| Frame::parse(bytes).and_then(|frame| frame.read::<Offer>());
    assert!(read(&offer).is_ok());
    for bit in 0..offer.len() * 8 {
        let mut flipped = offer.clone();
        flipped[bit / 8] ^= 1 << (bit % 8);
        assert!(
            read(&flipped).is_err() && read(&offer[..bit / 8]).is_err(),
            "bit {bit}"
        );
    }
}

#[test]
fn lengths_are_checked_before_anything_is_allocated() {
    assert!(
        wire::frame_size([0xff; 4], wire::MAX_FRAME).is_err()
            && wire::frame_size([0; 4], 100).is_err()
    );
    for claimed in [1u64 << 20, 1 << 40, u64::MAX] {
        let frame = wire::frame(Kind::Leave, wire::NO_AGGREGATION, &claimed.to_le_bytes());
        assert!(Frame::parse(&frame).unwrap().read::<wire::Leave>().is_err());
    }
    let leftover = wire::frame(Kind::Welcome, wire::NO_AGGREGATION, &[1, 0, 0]);
    assert!(
        Frame::parse(&leftover)
            .unwrap()
            .read::<wire::Welcome>()
            .is_err()
    );
}

#[test]
fn a_client_refuses_offers_beyond_its_limits() {
    let bytes = table(3).players[0].down[0].clone();
    let (frame, client) = (
        Frame::parse(&bytes).unwrap(),
        Client::new(ClientSettings::open("a").unwrap()),
    );
    let changes: [fn(&mut Terms); 12] = [
        |terms| terms.clients = u32::MAX,
        |terms| terms.tensors[0].shape = vec![u64::MAX, u64::MAX, 0],
        |terms| terms.tensors[0].dtype = "\x1b[2J".into(),
        |terms| terms.tensors.clear(),
        |terms| {
            terms.layout = Geometry::Packed {
                length: u32::MAX,
                secrets: 1,
                masks: 1,
            }
        },
        |terms| {
            terms.layout = Geometry::Product {
                sides: [u32::MAX; 2],
                parity: [u32::MAX; 2],
                masks: [u32::MAX; 2],
            }
        },
        |terms| terms.primes = vec![vec![u32::MAX; 5]],
        |terms| terms.stripe_blocks = 0,
        |terms| terms.frame_bytes = u32::MAX,
        |terms| terms.round_timeout_ms = u64::MAX,
        |terms| terms.range = f64::NAN,
        // A million values in blocks of one, which 1,024 clients would each have to store.
        |terms| {
            (
                terms.clients,
                terms.tensors[0].shape,
                terms.bits,
                terms.stripe_blocks,
            ) = (1024, vec![1_000_000], 2, 64);
            (terms.layout, terms.primes) = (
                Geometry::Packed {
                    length: 1024,
                    secrets: 1,
                    masks: 1,
                },
                vec![vec![12_289]],
            );
        },
    ];
    for (index, change) in changes.into_iter().enumerate() {
        let mut offer: Offer = frame.read().unwrap();
        change(&mut offer.terms);
        let message = client
            .examine(&offer.to_frame(frame.id))
            .unwrap_err()
            .to_string();
        assert!(
            message.contains("offer is invalid") && !message.contains('\x1b'),
            "{index}: {message}"
        );
        assert_eq!(
            message.contains("1024 times its input"),
            index == 11,
            "{message}"
        );
    }
}

#[test]
fn the_server_drops_a_bad_key_and_goes_on() {
    for (copy, problem) in [(false, "low order"), (true, "repeats")] {
        let mut table = table(4);
        table.clients_listen();
        let bytes = table.players[0].up[1].clone();
        let frame = Frame::parse(&bytes).unwrap();
        let mut message: Advertise = frame.read().unwrap();
        if !copy {
            message.advert.key = [0; 32];
        }
        table.players[3].up[1] = message.to_frame(frame.id);
        table.finish().unwrap();
        let dropped = &table.server.report().dropped[0];
        assert_eq!(
            (&dropped.name, dropped.cause),
            (&name(3), DropCause::Violation)
        );
        assert!(dropped.reason.contains(problem), "{}", dropped.reason);
    }
}

#[test]
fn messages_of_the_previous_aggregation_never_count() {
    let mut table = table(3);
    let first = table.finish().unwrap();
    let old = table.players[0].sent.clone();
    table.restart(1);
    table.invite_all();
    for phase in [Phase::Keys, Phase::Shares, Phase::SumShares] {
        table.run_to(phase);
        table.players[0].up.extend(old.clone());
        table.server_listens();
    }
    assert_eq!(table.finish().unwrap().tensors, first.tensors);
}

#[test]
fn text_from_peers_is_made_harmless() {
    assert_eq!(
        wire::printable("a\x1b[2J\r\nb\u{202e}\u{9b}"),
        "a\u{fffd}[2J\u{fffd}\u{fffd}b\u{fffd}\u{fffd}"
    );
    assert!(wire::printable(&"é".repeat(5000)).len() <= 1000);
    assert!(
        ["", "a\nb", "\u{202e}a", &"x".repeat(65)]
            .iter()
            .all(|name| wire::check_name(name).is_err())
    );
}
