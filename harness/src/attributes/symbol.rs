//! What attributes attach to.

use std::fmt;

use cranelift_codegen::ir::{ExternalName, Function, UserExternalName};

use crate::clif;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Symbol {
    /// As CLIF spells it: `%name` or `u0:7`.
    Name(String),
    Address(u64),
}

impl Symbol {
    pub fn parse(text: &str) -> Option<Self> {
        if let Some(name) = text.strip_prefix('%') {
            let is_word = name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
            return (is_word && !name.is_empty()).then(|| Self::Name(text.to_owned()));
        }
        if let Some(digits) = text.strip_prefix("0x").or(text.strip_prefix("0X")) {
            let address = u64::from_str_radix(&digits.replace('_', ""), 16);
            return address.ok().map(Self::Address);
        }
        user_name(text).map(|name| Self::Name(name.to_string()))
    }

    /// What `func` is called.
    pub fn defined_by(func: &Function) -> Self {
        Self::Name(func.name.to_string())
    }

    /// What `func` means by `name`.
    pub fn named_in(func: &Function, name: &ExternalName) -> Self {
        Self::Name(clif::spell(func, name))
    }

    /// Returns a name by which `func` can refer to it. That of an address is `%0x7f12`.
    pub fn declare_in(&self, func: &mut Function) -> ExternalName {
        let spelling = self.to_string();
        match user_name(&spelling) {
            Some(name) => ExternalName::User(func.declare_imported_user_function(name)),
            None => ExternalName::testcase(spelling.trim_start_matches('%')),
        }
    }

    pub fn to_library(&self) -> gatelift::Symbol {
        match self {
            Self::Address(address) => gatelift::Symbol::Address(*address),
            Self::Name(name) => match user_name(name) {
                Some(name) => gatelift::Symbol::User(name),
                None => name.trim_start_matches('%').into(),
            },
        }
    }
}

fn user_name(text: &str) -> Option<UserExternalName> {
    let (namespace, index) = text.strip_prefix('u')?.split_once(':')?;
    Some(UserExternalName::new(
        namespace.parse().ok()?,
        index.parse().ok()?,
    ))
}

impl fmt::Display for Symbol {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Name(name) => f.write_str(name),
            Self::Address(address) => write!(f, "{address:#x}"),
        }
    }
}
