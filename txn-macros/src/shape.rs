//! What syntax alone says about a function: where its work happens and what it gives back.

use proc_macro2::{Delimiter, Group, TokenStream, TokenTree};
use syn::{
    GenericArgument, PathArguments, PathSegment, ReturnType, Type, TypeParamBound, parse_quote,
};

use crate::parse::{Function, bare};

pub struct Shape {
    pub form: Form,
    /// The braces that hold the work.
    pub body: Group,
    /// The type of those braces: `None` if the function declares none, `_` if it is out of sight.
    pub output: Option<Type>,
    /// The return type, if it is plainly a future.
    pub declared_future: Option<Type>,
}

pub enum Form {
    Sync,
    Async,
    /// A plain `fn` whose whole body is an async block, as `#[async_trait]` writes.
    AsyncBlock(Packaging),
}

/// What surrounds the block: nothing, `Box::pin(..)` or `.boxed()`.
pub enum Packaging {
    ArgumentOf(TokenStream),
    FollowedBy(TokenStream),
}

#[derive(PartialEq)]
pub enum Returns {
    Result,
    /// Perhaps an alias: only the compiler can tell.
    Unknown,
    Other,
}

impl Shape {
    pub fn of(function: &Function) -> Shape {
        let declared = match &function.sig.output {
            ReturnType::Default => None,
            ReturnType::Type(_, ty) => Some(&**ty),
        };
        let mut shape = Shape {
            form: Form::Async,
            body: function.body.contents.clone(),
            output: declared.cloned(),
            declared_future: None,
        };
        if function.sig.asyncness.is_some() {
            return shape;
        }
        let future_output = declared.and_then(future_output);
        shape.declared_future = future_output.as_ref().and(declared).cloned();
        shape.form = Form::Sync;
        if let Some((packaging, body)) = lone_async_block(&shape.body) {
            shape.form = Form::AsyncBlock(packaging);
            shape.body = body;
            shape.output = future_output.or_else(|| Some(parse_quote!(_)));
        }
        shape
    }

    pub fn returns(&self) -> Returns {
        match self.output.as_ref().map(bare) {
            Some(ty) if last_segment(ty).is_some_and(|last| last.ident == "Result") => {
                Returns::Result
            }
            Some(ty) if is_primitive(ty) => Returns::Other,
            Some(Type::Path(_) | Type::Macro(_) | Type::Infer(_) | Type::Verbatim(_)) => {
                Returns::Unknown
            }
            _ => Returns::Other,
        }
    }
}

pub fn is_primitive(ty: &Type) -> bool {
    const PRIMITIVES: &[&str] = &[
        "bool", "char", "f32", "f64", "i8", "i16", "i32", "i64", "i128", "isize", "u8", "u16",
        "u32", "u64", "u128", "usize",
    ];
    let Type::Path(path) = bare(ty) else {
        return false;
    };
    path.path
        .get_ident()
        .is_some_and(|name| PRIMITIVES.contains(&name.to_string().as_str()))
}

pub fn last_segment(ty: &Type) -> Option<&PathSegment> {
    match bare(ty) {
        Type::Path(path) => path.path.segments.last(),
        _ => None,
    }
}

/// The last type between a segment's angle brackets, be it `<'a, T>` or `<Output = T>`.
pub fn last_type_argument(segment: &PathSegment) -> Option<&Type> {
    let PathArguments::AngleBracketed(arguments) = &segment.arguments else {
        return None;
    };
    arguments
        .args
        .iter()
        .rev()
        .find_map(|argument| match argument {
            GenericArgument::Type(ty) => Some(ty),
            GenericArgument::AssocType(assoc) => Some(&assoc.ty),
            _ => None,
        })
}

/// The output of `ty`, if it is plainly a future.
fn future_output(ty: &Type) -> Option<Type> {
    let output_of = |segment| {
        last_type_argument(segment)
            .cloned()
            .unwrap_or(parse_quote!(_))
    };
    let bounds = match bare(ty) {
        Type::ImplTrait(ty) => &ty.bounds,
        Type::TraitObject(ty) => &ty.bounds,
        _ => {
            let last = last_segment(ty)?;
            return match last.ident.to_string().as_str() {
                "Pin" | "Box" => future_output(last_type_argument(last)?),
                // Crates define these with `T` as the output or as its `Ok` type, so `T` is no guide.
                "BoxFuture" | "LocalBoxFuture" => Some(match output_of(last) {
                    output if last_segment(&output).is_some_and(|last| last.ident == "Result") => {
                        output
                    }
                    _ => parse_quote!(_),
                }),
                _ => None,
            };
        }
    };
    bounds.iter().find_map(|bound| {
        let TypeParamBound::Trait(bound) = bound else {
            return None;
        };
        let last = bound.path.segments.last()?;
        (last.ident == "Future" || last.ident == "IntoFuture").then(|| output_of(last))
    })
}

fn lone_async_block(body: &Group) -> Option<(Packaging, Group)> {
    let tokens: Vec<_> = body.stream().into_iter().collect();
    if let Some((block, rest)) = leading_async_block(&tokens) {
        let boxes = matches!(text(rest).as_str(), "" | ".boxed()" | ".boxed_local()");
        return boxes.then(|| (Packaging::FollowedBy(rest.iter().cloned().collect()), block));
    }
    let [callee @ .., TokenTree::Group(arguments)] = tokens.as_slice() else {
        return None;
    };
    let is_path = callee.iter().all(|token| match token {
        TokenTree::Punct(punct) => punct.as_char() == ':',
        token => matches!(token, TokenTree::Ident(_)),
    });
    if !is_path || !text(callee).ends_with("Box::pin") {
        return None;
    }
    let arguments: Vec<_> = arguments.stream().into_iter().collect();
    let (block, rest) = leading_async_block(&arguments)?;
    matches!(text(rest).as_str(), "" | ",").then(|| {
        (
            Packaging::ArgumentOf(callee.iter().cloned().collect()),
            block,
        )
    })
}

fn leading_async_block(tokens: &[TokenTree]) -> Option<(Group, &[TokenTree])> {
    let rest = match tokens {
        [TokenTree::Ident(a), TokenTree::Ident(b), rest @ ..] if a == "async" && b == "move" => {
            rest
        }
        [TokenTree::Ident(a), rest @ ..] if a == "async" => rest,
        _ => return None,
    };
    match rest {
        [TokenTree::Group(block), rest @ ..] if block.delimiter() == Delimiter::Brace => {
            Some((block.clone(), rest))
        }
        _ => None,
    }
}

fn text(tokens: &[TokenTree]) -> String {
    tokens.iter().map(ToString::to_string).collect()
}
