//! Chooses who serves a request: a hook, Modbus or the operator.

use std::sync::Arc;

use super::variant::VariantFiles;
use super::{Completion, Reply, Request, hook, modbus, prompt};
use crate::isofast::bench::{Bench, Hook, Modbus, ModbusPlace, Place, Variable};

pub enum Route<'a> {
    Hook(&'a Hook),
    Modbus(Modbus, ModbusPlace, Variable),
}

/// Who serves `request`, or else what the bench file lacks.
pub fn route<'a>(bench: &'a Bench, request: &Request) -> Result<Route<'a>, String> {
    let hooks = &bench.hooks;
    let (hook, variable) = match request {
        Request::Reset => (&hooks.reset, None),
        Request::Reload { .. } => (&hooks.reload, None),
        Request::Firmware => (&hooks.firmware, None),
        Request::Read { variable, id } => (&hooks.read, Some((*variable, *id))),
        Request::Write { variable, id, .. } => (&hooks.write, Some((*variable, *id))),
    };
    let name = hook::name(request);
    let Some((variable, id)) = variable else {
        return match hook {
            Some(hook) if hook.is_prompt() && !prompt::has_terminal() => Err(format!(
                "`{name}: prompt` needs a terminal: run from one, or give the hook a command"
            )),
            Some(hook) => Ok(Route::Hook(hook)),
            None => Err(format!("add a `{name}` hook to the bench file")),
        };
    };
    let writing = matches!(request, Request::Write { .. });
    match (bench.variables.place(variable, id), bench.variables.modbus, hook) {
        (Some(Place::Modbus(place)), Some(server), _) if !writing || place.table.is_writable() => {
            Ok(Route::Modbus(server, place, variable))
        }
        (None, ..) if variable.is_opt_in() => {
            Err(format!("list {variable} of {id} under `variables:` in the bench file"))
        }
        (.., Some(hook)) => Ok(Route::Hook(hook)),
        (Some(_), _, None) => Err(format!(
            "add a `{name}` hook to the bench file: the place of {variable} under `variables:` \
             cannot serve a {name}"
        )),
        (None, _, None) => Err(format!(
            "add a `{name}` hook to the bench file, or map {variable} of {id} under `variables:`"
        )),
    }
}

pub struct Service {
    bench: Arc<Bench>,
    modbus: modbus::Client,
    variants: VariantFiles,
}

impl Service {
    pub fn new(bench: Arc<Bench>) -> Service {
        Service { bench, modbus: modbus::Client::default(), variants: VariantFiles::default() }
    }

    pub async fn serve(&mut self, request: &Request) -> Completion {
        let hook = match route(&self.bench, request) {
            Err(lack) => return Reply::Unsupported(lack).into(),
            Ok(Route::Hook(hook)) => hook,
            Ok(Route::Modbus(server, place, variable)) => {
                let value = match request {
                    Request::Write { value, .. } => Some(value),
                    _ => None,
                };
                return self.modbus.access(server, place, variable, value).await.into();
            }
        };
        let Request::Reload { variant, bench: changed } = request else {
            return hook::run(&self.bench, hook, request, None).await;
        };
        let config = match self.variants.write(changed) {
            Ok(config) => config,
            Err(error) => {
                let cause = format!("cannot write the bench file for {variant}: {error}");
                return Reply::Failed(format!("{cause}: check TMPDIR and its free space")).into();
            }
        };
        if hook.is_prompt() {
            let question = prompt::question(variant, &self.bench, changed, &config);
            prompt::ask(&question, hook.timeout.map(|span| span.0)).await.into()
        } else {
            hook::run(&self.bench, hook, request, Some(&config)).await
        }
    }
}
