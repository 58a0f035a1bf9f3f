//! Holds attributes against the functions that they are for.

use std::ops::Range;

use anyhow::Result;
use cranelift_codegen::ir::{AbiParam, Function, Signature};

use super::{Attributes, Symbol, Uses};
use crate::text::{Source, nearest};

/// A file for a whole host may name thousands of functions that one program does not use.
const MOST_WARNINGS: usize = 20;

/// Something that the text takes for granted about a symbol, and where it does.
pub struct Claim<'a> {
    pub source: &'a Source,
    pub span: Range<usize>,
    pub symbol: Symbol,
    pub kind: ClaimKind,
}

#[derive(Clone, Copy)]
pub enum ClaimKind {
    IsFunction,
    IsData,
    HasParameter(usize),
    HasResult(usize),
    FitsBody,
}

/// Fails at the first claim that is wrong. Otherwise returns warnings of the symbols that match
/// nothing in the file.
pub fn check(
    claims: &[Claim],
    attributes: &Attributes,
    uses: &Uses,
    file_name: &str,
) -> Result<Vec<String>> {
    let mut unmatched = Vec::new();
    for claim in claims {
        let symbol = &claim.symbol;
        let is_matched = match claim.kind {
            ClaimKind::IsFunction => uses.has_function(symbol),
            ClaimKind::IsData => uses.has_data(symbol, &attributes.data[symbol]),
            _ => true,
        };
        if !is_matched {
            unmatched.push(claim);
        }
        if let Some(misfit) = misfit(claim, attributes, uses.signatures(symbol)) {
            return Err(claim.source.error_in(claim.span.clone(), &misfit));
        }
    }

    let mut warnings = Vec::new();
    for claim in unmatched.iter().take(MOST_WARNINGS) {
        let message = describe_unmatched(claim, file_name, uses);
        let warning = claim.source.error_in(claim.span.clone(), &message);
        warnings.push(warning.to_string());
    }
    if unmatched.len() > MOST_WARNINGS {
        let rest = unmatched.len() - MOST_WARNINGS;
        warnings.push(format!("{rest} more symbols match nothing in {file_name}"));
    }
    Ok(warnings)
}

/// Says why `claim` is wrong. A function such as `printf` is called with several signatures,
/// and it is enough that one fits.
fn misfit(claim: &Claim, attributes: &Attributes, signatures: &[Signature]) -> Option<String> {
    let symbol = &claim.symbol;
    let body = attributes.functions.get(symbol)?.body.as_ref();
    if let (ClaimKind::FitsBody, Some(body)) = (claim.kind, body) {
        let is_rival = |other: &Function| other.name == body.name && other != body;
        if attributes.bodies().any(is_rival) {
            return Some(format!("another body is also named {}", body.name));
        }
    }

    let fits = |signature: &Signature| match claim.kind {
        ClaimKind::IsFunction | ClaimKind::IsData => true,
        ClaimKind::HasParameter(position) => position < signature.params.len(),
        ClaimKind::HasResult(position) => position < signature.returns.len(),
        ClaimKind::FitsBody => body.is_none_or(|body| stands_for(body, signature)),
    };
    if signatures.iter().any(fits) {
        return None;
    }
    let signature = signatures.first()?;
    Some(match claim.kind {
        ClaimKind::HasParameter(position) => {
            format!("{symbol}{signature} has no parameter {position}; positions count from 0")
        }
        ClaimKind::HasResult(position) => {
            format!("{symbol}{signature} has no result {position}; positions count from 0")
        }
        _ => format!("this body does not have the types of {symbol}{signature}"),
    })
}

/// Whether `body` has the types of `signature`. Its calling convention does not matter.
pub fn stands_for(body: &Function, signature: &Signature) -> bool {
    let kind = |param: &AbiParam| (param.value_type, param.purpose);
    let are_alike = |a: &[_], b: &[_]| a.iter().map(kind).eq(b.iter().map(kind));
    are_alike(&body.signature.params, &signature.params)
        && are_alike(&body.signature.returns, &signature.returns)
}

fn describe_unmatched(claim: &Claim, file_name: &str, uses: &Uses) -> String {
    let is_data = matches!(claim.kind, ClaimKind::IsData);
    let what = if is_data { "data" } else { "function" };
    let symbol = claim.symbol.to_string();
    let message = format!("`{symbol}` matches no {what} in {file_name}");
    let names = uses.names(is_data);
    match nearest(&symbol, names.iter().map(String::as_str)) {
        Some(near) => format!("{message}; did you mean `{near}`?"),
        None => message,
    }
}
