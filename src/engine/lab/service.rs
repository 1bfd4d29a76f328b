//! Chooses who serves a request: a hook, Modbus or the operator.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use tempfile::TempDir;

use super::{Completion, Reply, Request, hook, modbus, prompt};
use crate::engine::bench::{BenchFile, Hook, Modbus, ModbusPlace, VariableAccess, VariableInfo};

pub enum Route<'a> {
    Hook(&'a Hook),
    Modbus(Modbus, ModbusPlace, VariableInfo),
}

/// Who serves `request`, or else what the bench file lacks.
pub fn route<'a>(bench: &'a dyn BenchFile, request: &Request) -> Result<Route<'a>, String> {
    let hooks = bench.hooks();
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
    match (bench.access(variable, id), hook) {
        (VariableAccess::Modbus(server, place), _) if !writing || place.table.is_writable() => {
            Ok(Route::Modbus(server, place, variable))
        }
        (VariableAccess::Unlisted, _) => {
            Err(format!("list {variable} of {id} under `variables:` in the bench file"))
        }
        (_, Some(hook)) => Ok(Route::Hook(hook)),
        (VariableAccess::Unmapped, None) => Err(format!(
            "add a `{name}` hook to the bench file, or map {variable} of {id} under `variables:`"
        )),
        (_, None) => Err(format!(
            "add a `{name}` hook to the bench file: the place of {variable} under `variables:` \
             cannot serve a {name}"
        )),
    }
}

pub struct Service {
    bench: Arc<dyn BenchFile>,
    modbus: modbus::Client,
    /// The files for reloads last as long as the lab, since a device may read its file later.
    variants: Vec<TempDir>,
}

impl Service {
    pub fn new(bench: Arc<dyn BenchFile>) -> Service {
        Service { bench, modbus: modbus::Client::default(), variants: Vec::new() }
    }

    fn write_variant(&mut self, bench: &dyn BenchFile) -> io::Result<PathBuf> {
        let folder = tempfile::Builder::new().prefix("isotest-reload-").tempdir()?;
        let path = bench.write_into(folder.path())?;
        self.variants.push(folder);
        Ok(path)
    }

    pub async fn serve(&mut self, request: &Request) -> Completion {
        let bench = self.bench.clone();
        let hook = match route(&*bench, request) {
            Err(lack) => return Reply::Unsupported(lack).into(),
            Ok(Route::Hook(hook)) => hook,
            Ok(Route::Modbus(server, place, variable)) => {
                let value = match request {
                    Request::Write { value, .. } => Some(value),
                    _ => None,
                };
                let greatest = bench.greatest(variable);
                let access = modbus::Access { server, place, variable, greatest, value };
                return self.modbus.access(&access).await.into();
            }
        };
        let Request::Reload { variant, bench: changed } = request else {
            return hook::run(&*self.bench, hook, request, None).await;
        };
        let config = match self.write_variant(&**changed) {
            Ok(config) => config,
            Err(error) => {
                let cause = format!("cannot write the bench file for {variant}: {error}");
                return Reply::Failed(format!("{cause}: check TMPDIR and its free space")).into();
            }
        };
        if hook.is_prompt() {
            let question = prompt::question(variant, &changed.changes_from(&*self.bench), &config);
            prompt::ask(&question, hook.timeout.map(|span| span.0)).await.into()
        } else {
            hook::run(&*self.bench, hook, request, Some(&config)).await
        }
    }
}
