//! Finds the conditions of a query that compare a column with values.

use pgrx::pg_sys::{self, Node, NodeTag, Oid};

use crate::pg::{Datum, Detoasted, catalog, compat, output, varlena};

/// The B-tree operator families of integers, text, times and `jsonb`.
const FAMILIES: [u32; 4] = [1976, 1994, 434, 4033];
const DAY_MICROS: i64 = 86_400_000_000;

/// How a column compares with a value. For `<` and `>`, a number is moved by one.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Test {
    AtMost,
    Equal,
    AtLeast,
}

pub enum Operand {
    /// An integer or a time: the least and the most that it may be, since a date depends on the time zone.
    Number(i64, i64),
    /// Text or JSON, in the database's encoding.
    Text(Vec<u8>),
}

/// It holds if the column passes the test with one of the values. Columns count from 0.
pub struct Condition {
    pub column: usize,
    pub test: Test,
    pub values: Vec<Operand>,
}

/// A condition whose values are still to be worked out.
#[derive(Clone, Copy)]
pub(super) struct Comparison {
    pub column: usize,
    pub test: Test,
    pub operand: *mut Node,
    is_array: bool,
    is_strict: bool,
}

/// The column of relation `relation` that an expression reads, perhaps as `jsonb`.
pub(super) unsafe fn column_of(expression: *mut Node, relation: u32) -> Option<usize> {
    // SAFETY: the caller passes an expression, and its tag says which struct it is.
    unsafe {
        match (*expression).type_ {
            NodeTag::T_Var => {
                let var = &*expression.cast::<pg_sys::Var>();
                let is_ours = i64::from(var.varno) == i64::from(relation) && var.varlevelsup == 0 && var.varattno > 0;
                is_ours.then(|| var.varattno as usize - 1)
            }
            NodeTag::T_CoerceViaIO => {
                let cast = &*expression.cast::<pg_sys::CoerceViaIO>();
                let is_json =
                    cast.resulttype == pg_sys::JSONBOID && pg_sys::exprType(cast.arg.cast()) == pg_sys::JSONOID;
                column_of(cast.arg.cast(), relation).filter(|_| is_json)
            }
            _ => None,
        }
    }
}

/// The columns of which an expression gives one: it may be their `coalesce`.
unsafe fn columns_of(expression: *mut Node, relation: u32) -> Option<Vec<usize>> {
    // SAFETY: the caller passes an expression, and its tag says which struct it is.
    unsafe {
        if (*expression).type_ != NodeTag::T_CoalesceExpr {
            return Some(vec![column_of(expression, relation)?]);
        }
        let arguments = compat::cells((*expression.cast::<pg_sys::CoalesceExpr>()).args);
        arguments.iter().map(|argument| column_of(argument.ptr_value.cast(), relation)).collect()
    }
}

impl Comparison {
    /// The comparisons of which one holds whenever `clause` does. `is_known` says if a scan can evaluate an operand.
    pub(super) unsafe fn all_in(
        clause: *mut Node,
        relation: u32,
        is_known: &dyn Fn(*mut Node) -> bool,
    ) -> Option<Vec<Self>> {
        // SAFETY: the caller passes an expression, and its tag says which struct it is.
        unsafe {
            let (operator, collation, arguments, is_array) = match (*clause).type_ {
                NodeTag::T_BoolExpr => {
                    let or = &*clause.cast::<pg_sys::BoolExpr>();
                    pg_sys::check_stack_depth();
                    let arms =
                        compat::cells(or.args).iter().map(|arm| Self::all_in(arm.ptr_value.cast(), relation, is_known));
                    let arms: Option<Vec<_>> = (or.boolop == pg_sys::BoolExprType::OR_EXPR).then(|| arms.collect())?;
                    return Some(arms?.concat());
                }
                NodeTag::T_OpExpr => {
                    let it = &*clause.cast::<pg_sys::OpExpr>();
                    (it.opno, it.inputcollid, it.args, false)
                }
                NodeTag::T_ScalarArrayOpExpr => {
                    let it = Some(&*clause.cast::<pg_sys::ScalarArrayOpExpr>()).filter(|it| it.useOr)?;
                    (it.opno, it.inputcollid, it.args, true)
                }
                _ => return None,
            };
            let [left, right] = <&[_; 2]>::try_from(compat::cells(arguments)).ok()?.map(|cell| cell.ptr_value.cast());
            let straight = columns_of(left, relation).map(|columns| (columns, right, false));
            let turned = || Some((columns_of(right, relation).filter(|_| !is_array)?, left, true));
            let (columns, operand, is_turned) = straight.or_else(turned)?;
            let strategy = FAMILIES.iter().map(|&it| pg_sys::get_op_opfamily_strategy(operator, it.into())).max()?;
            let test = match (strategy, is_turned) {
                (3, _) => Test::Equal,
                (1 | 2, false) | (4 | 5, true) => Test::AtMost,
                (4 | 5, false) | (1 | 2, true) => Test::AtLeast,
                _ => return None,
            };
            let is_exact = collation == Oid::INVALID || pg_sys::get_collation_isdeterministic(collation);
            let is_fixed = !pg_sys::contain_volatile_functions(operand) && !pg_sys::contain_subplans(operand);
            let each = |column| Self { column, test, operand, is_array, is_strict: strategy % 4 == 1 };
            (is_exact && is_fixed && is_known(operand)).then(|| columns.into_iter().map(each).collect())
        }
    }

    /// # Safety
    /// `state` must be the operand's, and `context` that of its plan node.
    pub(super) unsafe fn evaluate(self, state: *mut pg_sys::ExprState, context: *mut pg_sys::ExprContext) -> Condition {
        // SAFETY: the caller's promise. Each datum is read as its type.
        let values = unsafe {
            let (mut null, type_id) = (false, catalog::base_type(pg_sys::exprType(self.operand)));
            let datum = pg_sys::ExecEvalExpr(state, context, &raw mut null);
            match catalog::element_type(type_id).filter(|_| self.is_array) {
                _ if null => Vec::new(),
                Some(inner) => {
                    varlena::elements(&Detoasted::aligned(datum)).flatten().map(|it| read(it, inner)).collect()
                }
                None => vec![read(datum, type_id)],
            }
        };
        let step = i64::from(self.is_strict);
        let within = |value| match value {
            Operand::Number(low, high) => Operand::Number(low.saturating_add(step), high.saturating_sub(step)),
            text => text,
        };
        Condition { column: self.column, test: self.test, values: values.into_iter().map(within).collect() }
    }
}

/// # Safety
/// The datum must be of that type.
unsafe fn read(datum: Datum, type_id: Oid) -> Operand {
    let about = |micros: i64, slack| Operand::Number(micros.saturating_sub(slack), micros.saturating_add(slack));
    match catalog::base_type(type_id) {
        pg_sys::INT2OID => about((datum.value() as i16).into(), 0),
        pg_sys::INT4OID => about((datum.value() as i32).into(), 0),
        pg_sys::INT8OID | pg_sys::TIMESTAMPTZOID => about(datum.value() as i64, 0),
        // A time zone may be up to a week from UTC.
        pg_sys::TIMESTAMPOID => about(datum.value() as i64, 7 * DAY_MICROS),
        pg_sys::DATEOID => about(i64::from(datum.value() as i32).saturating_mul(DAY_MICROS), 7 * DAY_MICROS),
        // SAFETY: the function is that of the datum's type.
        base => Operand::Text(unsafe { output::text(catalog::output_function(base), datum, <[u8]>::to_vec) }),
    }
}
