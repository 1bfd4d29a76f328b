//! Brings a derived JSON Schema into line with how this module reads files.

use schemars::Schema;
use schemars::transform::transform_subschemas;
use serde_json::{Value, json};

use super::de::EXTENSION_PREFIX;

/// Unknown keys are errors, a lone item is a list, and a lone word is a step with no settings.
pub fn as_read(mut schema: Schema) -> Schema {
    adjust(&mut schema);
    schema
}

fn adjust(schema: &mut Schema) {
    transform_subschemas(&mut adjust, schema);
    let Some(object) = schema.as_object_mut() else { return };
    if let Some(Value::Array(mut variants)) = object.remove("oneOf") {
        let words: Vec<Value> = variants.iter_mut().filter_map(allow_bare_word).collect();
        variants.extend(words);
        object.insert("anyOf".to_owned(), variants.into());
    }
    if object.contains_key("type") && object.contains_key("properties") {
        object.insert("additionalProperties".to_owned(), false.into());
        object
            .insert("patternProperties".to_owned(), json!({ format!("^{EXTENSION_PREFIX}"): {} }));
    }
    if let (Some(item), false) = (object.get("items").cloned(), object.contains_key("prefixItems"))
    {
        let list = json!({ "type": object.remove("type"), "items": object.remove("items") });
        object.insert("anyOf".to_owned(), json!([list, item]));
    }
}

/// Lets the variant `word: {...}` go without its settings, and returns the schema of the word.
fn allow_bare_word(variant: &mut Value) -> Option<Value> {
    let description = variant.get("description").cloned().unwrap_or_else(|| "".into());
    let properties = variant.get_mut("properties")?.as_object_mut().filter(|it| it.len() == 1)?;
    let (word, settings) = properties.iter_mut().next()?;
    *settings = json!({ "description": description, "anyOf": [settings, { "type": "null" }] });
    Some(json!({ "description": description, "const": word }))
}
