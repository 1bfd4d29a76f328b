//! A trial run of a script, so that its mistakes show before a device is blamed for them.

use super::assumption::Assumption;
use super::frame::Frame;
use super::opening::{Indication, Response};
use super::session::Session;
use super::terms::{Field, FrameType, Purpose, ResultCode, Role};

const DATA_TURNS: usize = 4;
const NOISE_FRAMES: usize = 64;

/// The script's function that is likely at fault, and what is wrong.
pub type Mistake = (&'static str, String);

/// Opens a connection with `config`, exchanges data and closes. Every frame must read back.
pub fn rehearse(mut session: Session, config: &[u8]) -> Result<(), Mistake> {
    let mut random = fastrand::Rng::with_seed(0);
    let dialect = session.dialect().clone();
    let indication = Indication {
        first_sequence_no: dialect.first_number(Role::Master, random.u32(..)),
        config_length: config.len(),
        config: config.to_vec(),
        ..session.opening().configured()
    };
    let response = Response {
        result: ResultCode::ACCEPTED,
        echo: dialect.echo(indication.first_sequence_no),
        first_sequence_no: dialect.first_number(Role::Slave, random.u32(..)),
    };
    open(&mut session, &indication, &response)?;
    for sender in [Role::ALL; DATA_TURNS].concat() {
        let (kind, sequence) = session.next(sender);
        let mut data = vec![0; session.codec(sender).data_len()];
        random.fill(&mut data);
        let frame = Frame { ok: random.bool(), ..Frame::new(session.id(), kind, sequence, &data) };
        exchange(&mut session, sender, &frame)?;
    }
    for (sender, assumption) in
        Role::ALL.into_iter().zip([Assumption::CloseFrame, Assumption::CloseAnswered])
    {
        let frame = session.empty_frame(sender, Purpose::Closing);
        if dialect.assumes(assumption, sender) && !session.codec(sender).has(frame.kind) {
            let advice = assumption.advice();
            return Err((
                "encode",
                format!(
                    "`encode` fails for {}: if the device has no such frame, {advice}",
                    frame.kind
                ),
            ));
        } else if dialect.assumes(assumption, sender) {
            exchange(&mut session, sender, &frame)?;
        }
    }
    for sender in Role::ALL {
        let codec = session.codec(sender);
        if codec.bits(Field::Data).len() < 8 * codec.data_len() {
            let message = "`split` must return the type and the data of a damaged frame too: leave all checks to the harness";
            return Err(("split", message.into()));
        }
        let mut noise = vec![0; codec.frame_len()];
        for _ in 0..NOISE_FRAMES {
            codec.kind(&noise);
            random.fill(&mut noise);
        }
    }
    Ok(())
}

fn open(
    session: &mut Session,
    indication: &Indication,
    response: &Response,
) -> Result<(), Mistake> {
    let encoded = session.opening().encode_indication(indication);
    let wholes = [
        encoded.map_err(|cause| ("encode_indication", cause.to_string()))?,
        session.opening().encode_response(response),
    ];
    let counts =
        Role::ALL.map(|it| wholes[it as usize].len().div_ceil(session.codec(it).piece_len()));
    let mut sent = [0; 2];
    while sent[1] < counts[1] && sent[0] <= counts[0] {
        let sender = session.turn();
        let side = sender as usize;
        let frame = match session.next(sender).0.purpose() {
            Purpose::Piece => session.piece(sender, &wholes[side], sent[side], counts[side]),
            purpose => session.empty_frame(sender, purpose),
        };
        if frame.kind.is_data() {
            break;
        }
        sent[side] += usize::from(frame.kind.purpose() == Purpose::Piece);
        exchange(session, sender, &frame)?;
    }
    if session.indication() != Some(indication) || sent[0] != counts[0] {
        let message = "`split_indication` must return nil until the indication is whole, and then what `encode_indication` was given";
        return Err(("split_indication", message.into()));
    }
    if session.response() != Some(response) || sent[1] != counts[1] {
        let message = "`split_response` must return nil until the response is whole, and then what `encode_response` was given";
        return Err(("split_response", message.into()));
    }
    Ok(())
}

/// Encodes a frame, and moves on past what is read from its bytes.
fn exchange(session: &mut Session, sender: Role, frame: &Frame<'_>) -> Result<(), Mistake> {
    let codec = session.codec(sender);
    let mut bytes = vec![0; codec.frame_len()];
    session.encode(sender, frame, &mut bytes);
    let wrong = |what: &str| {
        Err(("split", format!("{what} the {sender}'s {} {}", frame.kind, hex::encode(&bytes))))
    };
    if codec.is_idle(&bytes) {
        return wrong("the idle frame cannot be told from");
    }
    if codec.kind(&bytes).is_none() {
        return wrong("`split` returns no `type` for");
    }
    let expects = |kind: FrameType| (kind == frame.kind).then_some(frame.sequence);
    let Some(read) = session.verify(sender, &bytes, expects) else {
        return wrong("`encode` makes other bytes from what `split` reads in");
    };
    let length = frame.data.len().min(codec.piece_len());
    let has_data = match frame.kind.purpose() {
        Purpose::Data => read.data == frame.data && read.ok == frame.ok,
        Purpose::Piece => read.data.starts_with(&frame.data[..length]),
        _ => true,
    };
    if !has_data || frame.kind.is_data() != codec.kind(&bytes).is_some_and(FrameType::is_data) {
        return wrong("`split` reads another `type`, `data` or `ok` than was encoded in");
    }
    session.advance(sender, &read, &bytes);
    Ok(())
}
