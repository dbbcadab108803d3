//! Today's .proto files only add to the released ones, of which `released/` is a copy.

mod promises;

use std::path::Path;

use protox::Compiler;
use protox::file::{File, FileResolver};
use protox::prost_reflect::DescriptorPool;

/// The two that `build.rs` compiles. They import the rest.
const ROOTS: [&str; 2] = ["larder/v1/export.proto", "larder/v1/proxy.proto"];

/// Has one of everything that can break.
const SAMPLE: &str = r#"
    syntax = "proto3";
    package shop;
    service Till { rpc Pay(Order) returns (Bill); rpc Watch(stream Order) returns (stream Bill); }
    service Door {}
    message Order {
      message Note {}
      enum Size { SMALL = 0; LARGE = 1; reserved 7; reserved "HUGE"; }
      uint32 count = 1;
      repeated string dishes = 2;
      optional bytes table = 3;
      oneof payment { bool cash = 4; string card = 5; }
      Size size = 6;
      Bill bill = 7;
      reserved 8 to 9; reserved "tip";
    }
    message Bill {}
    enum Mood { CALM = 0; }
"#;

/// One file, whatever its name.
struct Source(String);

impl FileResolver for Source {
    fn open_file(&self, name: &str) -> Result<File, protox::Error> {
        File::from_source(name, &self.0)
    }
}

fn compile_folder(folder: &str) -> DescriptorPool {
    let mut compiler = Compiler::new([Path::new(env!("CARGO_MANIFEST_DIR")).join(folder)]).unwrap();
    compiler.open_files(ROOTS).unwrap().descriptor_pool()
}

fn compile_text(name: &str, text: &str) -> DescriptorPool {
    Compiler::with_file_resolver(Source(text.to_owned())).open_file(name).unwrap().descriptor_pool()
}

/// What `earlier` promised and `later` does not.
fn broken(earlier: &DescriptorPool, later: &DescriptorPool) -> Vec<String> {
    promises::of(earlier).difference(&promises::of(later)).cloned().collect()
}

fn broken_by_edit(old: &str, new: &str) -> Vec<String> {
    assert!(SAMPLE.contains(old), "the sample has no {old:?}");
    let edited = SAMPLE.replacen(old, new, 1);
    broken(&compile_text("shop.proto", SAMPLE), &compile_text("shop.proto", &edited))
}

#[test]
fn todays_files_have_all_that_the_released_ones_have() {
    let released = compile_folder("tests/compatibility/released");
    assert_eq!((released.files().len(), released.services().len()), (5, 3));
    let broken = broken(&released, &compile_folder("."));
    assert!(broken.is_empty(), "released, and now gone or changed:\n{}", broken.join("\n"));
}

#[test]
fn each_kind_of_break_is_named() {
    for (old, new, named) in [
        ("package shop", "package store", "service shop.Till"),
        ("service Door {}", "", "service shop.Door"),
        ("rpc Pay(Order) returns (Bill);", "", "rpc shop.Till.Pay"),
        ("Pay(Order)", "Settle(Order)", "rpc shop.Till.Pay"),
        ("Pay(Order)", "Pay(Bill)", "rpc shop.Till.Pay"),
        ("returns (Bill)", "returns (Order)", "rpc shop.Till.Pay"),
        ("Pay(Order)", "Pay(stream Order)", "rpc shop.Till.Pay"),
        ("returns (stream Bill)", "returns (Bill)", "rpc shop.Till.Watch"),
        ("message Note {}", "", "message shop.Order.Note"),
        ("uint32 count = 1;", "reserved 1;", "field shop.Order.count"),
        ("count = 1", "count = 10", "field shop.Order.count"),
        ("count = 1", "amount = 1", "field shop.Order.count"),
        ("count = 1", r#"count = 1 [json_name = "n"]"#, "field shop.Order.count"),
        ("uint32 count", "uint64 count", "field shop.Order.count"),
        ("Bill bill", "Note bill", "field shop.Order.bill"),
        ("Size size", "Mood size", "field shop.Order.size"),
        ("uint32 count", "optional uint32 count", "field shop.Order.count"),
        ("optional bytes", "bytes", "field shop.Order.table"),
        ("repeated string", "string", "field shop.Order.dishes"),
        ("uint32 count = 1;", "oneof many { uint32 count = 1; }", "field shop.Order.count"),
        ("string card = 5; }", "} string card = 5;", "field shop.Order.card"),
        ("oneof payment", "oneof means", "field shop.Order.cash"),
        ("enum Mood { CALM = 0; }", "", "enum shop.Mood"),
        ("LARGE = 1;", "", "value shop.Order.Size.LARGE"),
        ("LARGE = 1", "LARGE = 2", "value shop.Order.Size.LARGE"),
        ("LARGE = 1", "BIG = 1", "value shop.Order.Size.LARGE"),
        ("reserved 8 to 9;", "reserved 8; bool paid = 9;", "shop.Order reserves 9"),
        (r#"reserved "tip";"#, "bool tip = 10;", "shop.Order reserves tip"),
        ("reserved 7;", "MEDIUM = 7;", "shop.Order.Size reserves 7"),
        (r#"reserved "HUGE";"#, "HUGE = 2;", "shop.Order.Size reserves HUGE"),
    ] {
        let broken = broken_by_edit(old, new);
        assert!(broken.iter().any(|line| line.starts_with(named)), "{old} -> {new}: {broken:?}");
    }
}

/// Generated code is imported by the name of its file.
#[test]
fn move_to_another_file_is_a_break() {
    let broken = broken(&compile_text("shop.proto", SAMPLE), &compile_text("till.proto", SAMPLE));
    assert!(broken.contains(&"message shop.Bill in shop.proto".to_owned()), "{broken:?}");
}

#[test]
fn additions_break_nothing() {
    for (old, new) in [
        ("service Door {}", "service Door { rpc Knock(Bill) returns (Bill); } service Hatch {}"),
        ("message Bill {}", "message Bill { uint64 total = 1; } message Receipt {}"),
        ("bool cash = 4;", "bool cash = 4; bytes voucher = 10;"),
        ("uint32 count = 1;", "oneof extra { bool salt = 10; } uint32 count = 1;"),
        ("LARGE = 1;", "LARGE = 1; MEDIUM = 2;"),
        ("reserved 8 to 9;", "reserved 8 to max;"),
    ] {
        assert_eq!(broken_by_edit(old, new), [""; 0], "{old} -> {new}");
    }
}
