//! How well a profile explains a recording: its messages, its frames, its openings and its
//! assumptions. Each layer that fails names the key to change.

mod fields;
mod frames;
mod messages;
mod openings;
mod report;
mod rules;

use self::report::Fit;
use super::recording::Recording;
use crate::engine::yaml::{FileError, Source};
use crate::isofast::wire::{Draft, HeaderField, Profile};

/// Checks the profile or draft in `source`.
pub fn check(recording: &Recording<'_>, source: &Source) -> Result<Fit, FileError> {
    let draft = Draft::from_source(source)?;
    let mut fit = Fit::new(&draft);
    let id = draft.message_codec(0, &[]);
    let by_flow = recording.by_flow(|bytes| id.get(bytes, HeaderField::Id));
    messages::check(&mut fit, recording, &draft, &by_flow);

    let pairs = recording.streams(&by_flow);
    let recorded = pairs.iter().filter(|pair| pair.iter().any(|stream| !stream.frames.is_empty()));
    let formats: Vec<_> = recorded.map(|pair| pair[0].connection.format).collect();
    let profile = Profile::from_draft(source, &formats);
    fit.undescribed = profile.as_ref().err().map(|error| error.message().to_owned());
    for (pair, (flow, position)) in pairs.iter().zip(recording.connection_places()) {
        let connection = pair[0].connection;
        if pair.iter().all(|stream| stream.frames.is_empty()) {
            fit.skip(format!("connection {}, of which the recording has no frame", connection.id));
            continue;
        }
        pair.iter().for_each(|stream| fields::check(&mut fit, &draft, stream));
        match &profile {
            Ok(profile) => {
                let frames = frames::in_order(recording, profile, &by_flow, flow, position);
                frames::check(&mut fit, profile, pair, &frames);
            }
            Err(_) => {
                pair.iter().for_each(|stream| fields::check_by_neighbours(&mut fit, &draft, stream))
            }
        }
    }
    if let Ok(profile) = profile {
        rules::check(&mut fit, recording, &profile, &by_flow);
        profile.script_failure().map_or(Ok(()), Err)?;
    }
    Ok(fit)
}
