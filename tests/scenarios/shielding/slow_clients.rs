//! More clients stall on misses than fills may wait for.

use crate::harness::*;

#[test]
fn stalled_clients_get_their_objects_whole_though_their_fills_went_on_without_them() {
    // The socket's buffers take the first few MiB, and 64 fills may wait.
    const LENGTH: usize = 7 * MIB;
    let origin = Origin::start();
    let object = origin.put("/o", Object { tag: None, ..Object::random(LENGTH) });
    let proxy = Setup::new(&origin).set("storage.devices.0.size", "512MiB").start();
    let stall = |number| {
        let mut client = proxy.get(&format!("/o?{number}")).start();
        client.read(1);
        client
    };
    let mut clients: Vec<_> = (0..68).map(stall).collect();
    let is_stored = |number: &usize| {
        let stored = &proxy.inspect(&format!("/o?{number}"))["variants"][0]["stored_bytes"];
        *stored == serde_json::json!([[0, LENGTH - 1]])
    };
    eventually("four fills have finished", || (0..68).filter(is_stored).count() >= 4);
    let finished: Vec<_> = (0..68).filter(is_stored).collect();
    assert!(finished.len() < 68, "no fill waited for its client");
    for number in finished {
        clients[number].finish().unwrap().assert_whole(&object.body());
    }
    assert_eq!(object.requests().len(), 68);
}
