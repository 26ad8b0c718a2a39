use cokg_common::study::Brief;
use cokg_common::wire::v1;
use proptest::prelude::*;
use prost::Message;

use crate::{parse, seeded};

fn brief() -> Brief {
    let parameters = "{ name = 'a', type = 'float', low = 0.1, high = 1, log = true },
                      { name = 'b', type = 'int', low = 0, high = 8, step = 2 },
                      { name = 'c', type = 'choice', values = ['1', 2, 2.5, true] }";
    let settings = "preset = 'paper'\nconstraint = [{ terms = { a = 1, b = -1 }, at_most = 0.5 }]";
    let mut brief = parse(settings, parameters).unwrap().brief;
    brief.space = brief.space.with_designs(vec![vec![0.2, 4.0, 3.0], vec![1.0, 8.0, 0.0]]).unwrap();
    brief
}

#[test]
fn a_brief_survives_the_wire() {
    let bytes = v1::Brief::from(&brief()).encode_to_vec();
    assert_eq!(Brief::try_from(v1::Brief::decode(&bytes[..]).unwrap()).unwrap(), brief());
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_damaged_brief_is_refused_or_usable(at: prop::sample::Index, byte: u8) {
        let mut bytes = v1::Brief::from(&brief()).encode_to_vec();
        *at.get_mut(&mut bytes) = byte;
        if let Ok(Ok(Brief { space, .. })) = v1::Brief::decode(&bytes[..]).map(Brief::try_from) {
            let point = space.random_point(&mut cokg_common::random::generator(1, "test", 0));
            prop_assert!(space.objection(&point).is_none());
        }
    }
}
