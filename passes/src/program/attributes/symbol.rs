//! What attributes attach to.

use std::fmt;

use cranelift_codegen::ir::{ExternalName, Function, Inst, UserExternalName, UserFuncName};

use crate::clif::calls;

/// A function or a data object, as code refers to it.
///
/// A `&str`, a `FuncId`, a `DataId` and a `UserFuncName` each convert into one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Symbol {
    /// What CLIF text calls `%name`, or what a module has declared under this name.
    Name(String),
    /// What CLIF calls `u0:7`. A module's functions are in namespace 0, and its data in 1.
    User(UserExternalName),
    /// What lies at this address, for code that has the address as a constant.
    Address(u64),
}

impl Symbol {
    /// Returns what `func` means by `name`.
    pub(crate) fn of(func: &Function, name: &ExternalName) -> Option<Self> {
        match name {
            ExternalName::LibCall(libcall) => Some(Self::Name(libcall.to_string())),
            _ => calls::defined_name(func, name).map(Self::from),
        }
    }

    /// Returns what `call` calls, if that has a name or a constant address.
    pub(crate) fn called_by(func: &Function, call: Inst) -> Option<Self> {
        match calls::direct_callee(func, call) {
            Some(callee) => Self::of(func, &func.dfg.ext_funcs[callee].name),
            None => calls::constant_callee(func, call).map(Self::Address),
        }
    }

    /// Returns the name by which code can refer to it. An address has none.
    pub(crate) fn to_name(&self) -> Option<UserFuncName> {
        match self {
            Self::Name(name) => Some(UserFuncName::testcase(name)),
            Self::User(name) => Some(UserFuncName::User(name.clone())),
            Self::Address(_) => None,
        }
    }
}

/// As CLIF and attributes files spell it: `%name`, `u0:7` or `0x7f12`.
impl fmt::Display for Symbol {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Name(name) => write!(f, "%{name}"),
            Self::User(name) => name.fmt(f),
            Self::Address(address) => write!(f, "{address:#x}"),
        }
    }
}

/// The name is without its `%`.
impl From<&str> for Symbol {
    fn from(name: &str) -> Self {
        Self::Name(name.to_owned())
    }
}

/// The name is without its `%`.
impl From<String> for Symbol {
    fn from(name: String) -> Self {
        Self::Name(name)
    }
}

impl From<UserFuncName> for Symbol {
    fn from(name: UserFuncName) -> Self {
        match name {
            UserFuncName::User(name) => Self::User(name),
            UserFuncName::Testcase(name) => Self::Name(String::from_utf8_lossy(name.raw()).into()),
        }
    }
}
