//! What to tell a user who lacks a capability.

use super::LinkError;

/// `setcap` replaces a file's capabilities, so the line names all that the links need.
const FOR_LINKS: [&str; 2] = ["cap_net_raw", "cap_net_bind_service"];

pub fn missing(purpose: &str, capability: &str) -> LinkError {
    let mut capabilities = FOR_LINKS.to_vec();
    if !capabilities.contains(&capability) {
        capabilities.push(capability);
    }
    let binary = std::env::current_exe().unwrap_or_else(|_| "isotest".into());
    LinkError::Refused(format!(
        "{purpose} needs the capability {}. Grant it with:\n  sudo setcap {}+ep '{}'",
        capability.to_uppercase(),
        capabilities.join(","),
        binary.to_string_lossy().replace('\'', r"'\''"),
    ))
}
