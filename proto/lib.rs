//! The protocol's files, for `cokg-common` to compile. A packaged crate cannot read outside itself.

/// Each file's path and text. The first imports the others.
pub const FILES: [(&str, &str); 3] = [
    ("cokg/v1/coordinator.proto", include_str!("cokg/v1/coordinator.proto")),
    ("cokg/v1/posterior.proto", include_str!("cokg/v1/posterior.proto")),
    ("cokg/v1/study.proto", include_str!("cokg/v1/study.proto")),
];
