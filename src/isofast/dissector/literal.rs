//! Data as Lua source.

use serde_json::Value;

/// Object keys must be Lua names, and numbers must be exact as doubles.
pub fn literal(value: &Value, depth: usize) -> String {
    let inner = |value| literal(value, depth + 1);
    let items: Vec<String> = match value {
        Value::Null => return "nil".to_owned(),
        Value::Bool(_) | Value::Number(_) => return value.to_string(),
        Value::String(text) => return string(text),
        Value::Array(items) => items.iter().map(inner).collect(),
        Value::Object(entries) => {
            entries.iter().map(|(key, value)| format!("{key} = {}", inner(value))).collect()
        }
    };
    let one_line = items.join(", ");
    if one_line.len() <= 100 || value.get(0).is_some_and(Value::is_number) {
        return format!("{{ {one_line} }}");
    }
    let indent = "  ".repeat(depth);
    format!("{{\n{indent}  {},\n{indent}}}", items.join(&format!(",\n{indent}  ")))
}

/// Escapes every byte that could mean anything, so that no text can become code.
fn string(text: &str) -> String {
    // Wireshark prints labels on terminals.
    let printable = text.replace(char::is_control, " ");
    let escaped = printable.bytes().map(|byte| match byte {
        b'"' | b'\\' | 0x7F.. => format!("\\{byte:03}"),
        _ => char::from(byte).to_string(),
    });
    format!("\"{}\"", escaped.collect::<String>())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_cannot_leave_its_string() {
        assert_eq!(string("a\"\\\n\u{e4}1"), r#""a\034\092 \195\1641""#);
    }
}
