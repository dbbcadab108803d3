//! Everything in a set of .proto files that a peer or generated code can depend on, a line each.
//!
//! A later set is compatible if it still has every line.

use std::collections::BTreeSet;

use protox::prost_reflect::{
    DescriptorPool, EnumDescriptor, FieldDescriptor, Kind, MessageDescriptor, ServiceDescriptor,
};

/// A range may be reserved `to max`, so only its start is spelled out.
const RESERVED_NUMBERS_MAX: usize = 1000;

pub(crate) fn of(pool: &DescriptorPool) -> BTreeSet<String> {
    let mut lines = BTreeSet::new();
    lines.extend(pool.services().flat_map(|service| of_service(&service)));
    lines.extend(pool.all_messages().flat_map(|message| of_message(&message)));
    lines.extend(pool.all_enums().flat_map(|choices| of_enum(&choices)));
    lines
}

fn of_service(service: &ServiceDescriptor) -> Vec<String> {
    let stream = |is_stream| if is_stream { "stream " } else { "" };
    let mut lines =
        vec![format!("service {} in {}", service.full_name(), service.parent_file().name())];
    for method in service.methods() {
        lines.push(format!(
            "rpc {}({}{}) returns ({}{})",
            method.full_name(),
            stream(method.is_client_streaming()),
            method.input().full_name(),
            stream(method.is_server_streaming()),
            method.output().full_name(),
        ));
    }
    lines
}

fn of_message(message: &MessageDescriptor) -> Vec<String> {
    let name = message.full_name();
    let mut lines = vec![format!("message {name} in {}", message.parent_file().name())];
    lines.extend(message.fields().map(|field| of_field(&field)));
    let numbers = message.reserved_ranges().flat_map(|range| range.take(RESERVED_NUMBERS_MAX));
    lines.extend(numbers.map(|number| format!("{name} reserves {number}")));
    lines.extend(message.reserved_names().map(|word| format!("{name} reserves {word}")));
    lines
}

fn of_field(field: &FieldDescriptor) -> String {
    let label = if field.is_list() {
        "repeated".to_owned()
    } else if field.field_descriptor_proto().proto3_optional() {
        "optional".to_owned()
    } else if let Some(oneof) = field.containing_oneof() {
        format!("oneof {}", oneof.name())
    } else {
        "single".to_owned()
    };
    let kind = match field.kind() {
        Kind::Message(message) => message.full_name().to_owned(),
        Kind::Enum(choices) => choices.full_name().to_owned(),
        _ => field.field_descriptor_proto().r#type().as_str_name().to_owned(),
    };
    let (name, number, json) = (field.full_name(), field.number(), field.json_name());
    format!("field {name} = {number}: {label} {kind}, {json} in JSON")
}

fn of_enum(choices: &EnumDescriptor) -> Vec<String> {
    let name = choices.full_name();
    let mut lines = vec![format!("enum {name} in {}", choices.parent_file().name())];
    for value in choices.values() {
        lines.push(format!("value {name}.{} = {}", value.name(), value.number()));
    }
    let numbers = choices.reserved_ranges().flat_map(|range| range.take(RESERVED_NUMBERS_MAX));
    lines.extend(numbers.map(|number| format!("{name} reserves {number}")));
    lines.extend(choices.reserved_names().map(|word| format!("{name} reserves {word}")));
    lines
}
