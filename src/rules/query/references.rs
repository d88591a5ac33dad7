//! Resolves the names in an expression, whether or not its meaning is understood.

use std::ops::ControlFlow;

use sqlparser::ast::{
    AccessExpr, Expr, FunctionArg, FunctionArgExpr, FunctionArguments, Ident, Query, Visit, Visitor,
};

use super::analysis::{Analysis, Outcome, Setback};
use super::scope::{Output, Outputs, Scope, fold, table_name};
use crate::model::problem::{Problem, suggest};

const SYSTEM_COLUMNS: &[&str] = &["ctid", "xmin", "xmax", "cmin", "cmax", "tableoid"];
/// Functions that are written without parentheses, and that the parser takes for columns.
const BARE_FUNCTIONS: &[&str] = &["current_role", "current_schema", "system_user"];

impl Analysis<'_> {
    /// Notes the columns, functions and subqueries in `node`.
    pub fn walk(&mut self, node: &impl Visit, scope: &Scope) -> Outcome<()> {
        let mut walker = Walker { analysis: self, scope, depth: 0, labels: Vec::new() };
        node.visit(&mut walker).break_value().map_or(Ok(()), Err)
    }

    pub fn whole_row(&mut self, alias: &str, scope: &Scope) -> Outcome<Outputs> {
        scope.table(alias).cloned().ok_or_else(|| {
            let known =
                scope.froms().flat_map(|names| &names.tables).map(|(name, _)| name.as_str());
            Setback::Invalid(Problem::error(
                format!("the SQL has no table or alias `{alias}`"),
                suggest(alias, known),
            ))
        })
    }

    pub fn column(&mut self, path: &[Ident], scope: &Scope) -> Outcome<Output> {
        let mut parts = path.iter().rev().map(fold);
        let (name, alias) = (parts.next().unwrap_or_default(), parts.next());
        let table = alias.as_ref().map(|alias| self.whole_row(alias, scope)).transpose()?;
        let levels: Vec<&Outputs> = table
            .as_ref()
            .map_or_else(|| scope.froms().map(|names| &names.all).collect(), |table| vec![table]);
        let everywhere = || {
            levels
                .iter()
                .flat_map(|level| level.named(&name))
                .flat_map(|found| found.reads.clone())
                .collect()
        };
        let mut uncertain = false;
        for level in &levels {
            match level.named(&name).collect::<Vec<_>>()[..] {
                // Unnamed outputs have names that only Postgres knows.
                [] => uncertain |= level.open || level.named("").next().is_some(),
                [found] if !uncertain && !level.open => return Ok(found.clone()),
                // Where columns are guessed, the name may as well be that of an outer level.
                [found] if !uncertain => {
                    return Ok(Output { reads: everywhere(), ..found.clone() });
                }
                _ => return Ok(Output { reads: everywhere(), ..Output::opaque(&name) }),
            }
        }
        if let Some(row) = scope.table(&name).filter(|_| alias.is_none()) {
            self.read_all(row);
        } else if SYSTEM_COLUMNS.contains(&name.as_str()) {
            self.reads_system_column = true;
        } else if BARE_FUNCTIONS.contains(&name.as_str()) {
            self.functions.insert(name.clone());
        } else if !uncertain {
            let known =
                levels.iter().flat_map(|level| &level.columns).map(|column| column.name.as_str());
            return Err(Setback::Invalid(Problem::error(
                format!("the SQL's tables have no column `{name}`"),
                suggest(&name, known),
            )));
        }
        Ok(Output::opaque(name))
    }
}

struct Walker<'w, 'a> {
    analysis: &'w mut Analysis<'a>,
    scope: &'w Scope,
    /// How many subqueries deep the visit is. Those are analysed on their own.
    depth: usize,
    /// Identifiers that name a field or an argument rather than a column.
    labels: Vec<*const Expr>,
}

impl Walker<'_, '_> {
    fn expression(&mut self, expr: &Expr) -> Outcome<()> {
        match expr {
            Expr::Identifier(_) | Expr::CompoundIdentifier(_) => {
                drop(self.analysis.term(expr, self.scope)?)
            }
            Expr::QualifiedWildcard(name, _) => self.read_row(&table_name(name).name)?,
            Expr::CompoundFieldAccess { access_chain, .. } => {
                self.labels.extend(access_chain.iter().filter_map(|access| {
                    if let AccessExpr::Dot(label) = access {
                        Some(std::ptr::from_ref(label))
                    } else {
                        None
                    }
                }));
            }
            Expr::Function(function) => {
                self.analysis.functions.insert(table_name(&function.name).name);
                let FunctionArguments::List(list) = &function.args else { return Ok(()) };
                for argument in &list.args {
                    let (FunctionArg::Unnamed(value)
                    | FunctionArg::Named { arg: value, .. }
                    | FunctionArg::ExprNamed { arg: value, .. }) = argument;
                    if let FunctionArgExpr::QualifiedWildcard(name) = value {
                        self.read_row(&table_name(name).name)?;
                    }
                    if let FunctionArg::ExprNamed { name, .. } = argument
                        && !table_name(&function.name).name.starts_with("json_object")
                    {
                        self.labels.push(name);
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn read_row(&mut self, alias: &str) -> Outcome<()> {
        let row = self.analysis.whole_row(alias, self.scope)?;
        self.analysis.read_all(&row);
        Ok(())
    }
}

impl Visitor for Walker<'_, '_> {
    type Break = Setback;

    fn pre_visit_query(&mut self, query: &Query) -> ControlFlow<Setback> {
        self.depth += 1;
        if self.depth == 1 {
            match self.analysis.query(query, self.scope) {
                Ok(rows) => self.analysis.read_all(&rows.outputs),
                Err(setback) => return ControlFlow::Break(setback),
            }
        }
        ControlFlow::Continue(())
    }

    fn post_visit_query(&mut self, _: &Query) -> ControlFlow<Setback> {
        self.depth -= 1;
        ControlFlow::Continue(())
    }

    fn pre_visit_expr(&mut self, expr: &Expr) -> ControlFlow<Setback> {
        if self.depth > 0 || self.labels.contains(&std::ptr::from_ref(expr)) {
            return ControlFlow::Continue(());
        }
        self.expression(expr).err().map_or(ControlFlow::Continue(()), ControlFlow::Break)
    }
}
