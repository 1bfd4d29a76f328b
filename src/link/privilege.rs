//! What to tell a user who lacks a capability.

use std::path::Path;

use nix::sys::statvfs::{FsFlags, statvfs};

use super::LinkError;

/// `setcap` replaces a file's capabilities, so the line names all that the links need.
const FOR_LINKS: [&str; 2] = ["cap_net_raw", "cap_net_bind_service"];
/// Each capability's bit in the kernel's sets.
const BITS: [(&str, u32); 3] =
    [("cap_net_bind_service", 10), ("cap_net_raw", 13), ("cap_sys_nice", 23)];

pub fn missing(purpose: &str, capability: &str) -> LinkError {
    let mut capabilities = FOR_LINKS.to_vec();
    if !capabilities.contains(&capability) {
        capabilities.push(capability);
    }
    let binary = std::env::current_exe().unwrap_or_else(|_| "isotest".into());
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let caveat = why_setcap_is_not_enough(&status, capability, &binary);
    LinkError::Refused(format!(
        "{purpose} needs the capability {}. Grant it with:\n  sudo setcap {}+ep '{}'{}",
        capability.to_uppercase(),
        capabilities.join(","),
        binary.to_string_lossy().replace('\'', r"'\''"),
        caveat
            .map(|caveat| format!("\nThat alone will not help here: {caveat}."))
            .unwrap_or_default(),
    ))
}

/// `status` is the text of /proc/self/status.
fn why_setcap_is_not_enough(status: &str, capability: &str, binary: &Path) -> Option<String> {
    let field = |name: &str| {
        let value = status.lines().find_map(|line| line.strip_prefix(name))?;
        u64::from_str_radix(value.trim(), 16).ok()
    };
    let (_, bit) = BITS.iter().find(|(name, _)| *name == capability)?;
    let has = |set: &str| field(set).map(|bits| bits >> bit & 1 == 1);
    let name = capability.to_uppercase();
    if has("CapBnd:") == Some(false) {
        let short = name.trim_start_matches("CAP_");
        Some(format!(
            "this process may not have it at all. Start the container with `--cap-add {short}`, \
             or add {name} to the service's CapabilityBoundingSet"
        ))
    } else if has("CapEff:") == Some(true) {
        Some("this process has it, but only inside a user namespace. Run it outside".into())
    } else if field("NoNewPrivs:") == Some(1) {
        Some(format!(
            "this process may gain no privileges. Give its service `AmbientCapabilities={name}`"
        ))
    } else {
        let is_nosuid = statvfs(binary).ok()?.flags().contains(FsFlags::ST_NOSUID);
        is_nosuid.then(|| "its disk is mounted `nosuid`. Install isotest in /usr/local/bin".into())
    }
}

#[cfg(test)]
mod tests {
    use rstest::rstest;

    use super::*;

    #[rstest]
    #[case("CapEff:\t0\nCapBnd:\t1ffffffffff\nNoNewPrivs:\t0", None)]
    #[case("CapEff:\t0\nCapBnd:\t1ffffffdfff\nNoNewPrivs:\t0", Some("--cap-add NET_RAW"))]
    #[case("CapEff:\t2000\nCapBnd:\t1ffffffffff\nNoNewPrivs:\t0", Some("user namespace"))]
    #[case("CapEff:\t0\nCapBnd:\t1ffffffffff\nNoNewPrivs:\t1", Some("AmbientCapabilities"))]
    fn the_advice_fits_the_process(#[case] status: &str, #[case] expected: Option<&str>) {
        let advice = why_setcap_is_not_enough(status, "cap_net_raw", Path::new("/absent"));
        assert_eq!(advice.is_some(), expected.is_some());
        assert!(advice.unwrap_or_default().contains(expected.unwrap_or_default()));
    }
}
