//! Lays a graph out. The page draws the shapes, so no label ever passes through markup.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};

use layout::core::base::Orientation;
use layout::core::format::{ClipHandle, RenderBackend};
use layout::core::geometry::Point;
use layout::core::style::{LineStyleKind, StyleAttr};
use layout::std_shapes::shapes::{Arrow, Element, ShapeKind};
use layout::topo::layout::VisualGraph;
use serde::Serialize;

use crate::panics;
use crate::views::graph::{Graph, Statement};

const MOST_NODES: usize = 120;
const MOST_EDGES: usize = 200;
/// The page's font is 12 pixels high, and of fixed width.
const CHARACTER_WIDTH: f64 = 7.3;
const BOX_HEIGHT: f64 = 24.0;

#[derive(Default, Serialize)]
pub struct Drawing {
    /// Each is `[x, y, width, height]`.
    boxes: Vec<[i32; 4]>,
    /// Each with its centre.
    labels: Vec<(String, [i32; 2])>,
    arrows: Vec<Curve>,
}

/// Cubic, through pairs of points. With whether it is dashed, and whether it has a head at each
/// end.
type Curve = (Vec<[i32; 4]>, bool, (bool, bool));

/// The names of its ends, and its label.
type Edge<'a> = (&'a str, &'a str, Option<&'a str>);

/// It fails with a sentence for the page.
pub fn draw(graph: &Graph) -> Result<Drawing, String> {
    let (mut labels, mut edges) = (Vec::<(&str, &str)>::new(), Vec::new());
    for statement in &graph.0 {
        match statement {
            Statement::Node { name, label } => labels.push((name, label)),
            Statement::Edge { from, to, label } => {
                edges.push((from.as_str(), to.as_str(), label.as_deref()))
            }
            Statement::OpenCluster(_) | Statement::CloseCluster => {}
        }
    }
    labels.extend(
        edges
            .iter()
            .flat_map(|&(from, to, _)| [(from, from), (to, to)]),
    );
    let mut names = HashSet::new();
    labels.retain(|&(name, _)| names.insert(name));
    if labels.is_empty() {
        return Err("There is nothing to draw.".to_owned());
    } else if labels.len() > MOST_NODES || edges.len() > MOST_EDGES {
        return Err(format!(
            "This graph has {} nodes and {} edges, and at most {MOST_NODES} and {MOST_EDGES} are drawn. \
             `gatelift show --format dot` gives all of it.",
            labels.len(),
            edges.len()
        ));
    }
    panics::catch(|| lay_out(&labels, &edges))
        .map_err(|panic| format!("This graph cannot be laid out: {panic}"))
}

fn lay_out(labels: &[(&str, &str)], edges: &[Edge]) -> Drawing {
    let (mut graph, look) = (
        VisualGraph::new(Orientation::TopToBottom),
        StyleAttr {
            font_size: 8,
            ..StyleAttr::simple()
        },
    );
    let node = |&(name, label): &(_, &str)| {
        let size = Point::new(
            CHARACTER_WIDTH * (label.chars().count() + 2) as f64,
            BOX_HEIGHT,
        );
        (
            name,
            graph.add_node(Element::create(
                ShapeKind::new_box(label),
                look.clone(),
                Orientation::LeftToRight,
                size,
            )),
        )
    };
    let nodes: BTreeMap<&str, _> = labels.iter().map(node).collect();
    // The crate looks for cycles by trying every path. Edges that all point down, given from the
    // top, leave it none to try.
    graph.dag.set_validate(false);
    let (heights, mut edges) = (postorder(labels, edges), edges.to_vec());
    edges.sort_by_key(|(from, to, _)| Reverse(heights[from].max(heights[to])));
    for (from, to, label) in edges {
        let line_style = if label.is_some() {
            LineStyleKind::Normal
        } else {
            LineStyleKind::Dashed
        };
        let arrow = Arrow {
            line_style,
            look: look.clone(),
            ..Arrow::simple(label.unwrap_or_default())
        };
        if heights[from] < heights[to] {
            graph.add_edge(arrow.reverse(), nodes[to], nodes[from]);
        } else {
            graph.add_edge(arrow, nodes[from], nodes[to]);
        }
    }
    let mut drawing = Drawing::default();
    graph.do_it(false, false, false, &mut drawing);
    drawing
}

/// Numbers the nodes so that an edge leads to a higher number only where it closes a cycle.
fn postorder<'a>(labels: &[(&'a str, &str)], edges: &[Edge<'a>]) -> BTreeMap<&'a str, usize> {
    let (mut numbers, mut seen, mut path) = (BTreeMap::new(), HashSet::new(), Vec::new());
    for &(root, _) in labels {
        path.extend(seen.insert(root).then_some(root));
        while let Some(&node) = path.last() {
            if let Some(&(_, next, _)) = edges
                .iter()
                .find(|&&(from, to, _)| from == node && seen.insert(to))
            {
                path.push(next);
            } else {
                numbers.insert(node, numbers.len());
                path.pop();
            }
        }
    }
    numbers
}

fn rounded(first: Point, second: Point) -> [i32; 4] {
    [first.x, first.y, second.x, second.y].map(|coordinate| coordinate.round() as i32)
}

impl RenderBackend for Drawing {
    fn draw_rect(
        &mut self,
        corner: Point,
        size: Point,
        _: &StyleAttr,
        _: Option<String>,
        _: Option<ClipHandle>,
    ) {
        self.boxes.push(rounded(corner, size));
    }

    fn draw_text(&mut self, centre: Point, text: &str, _: &StyleAttr) {
        self.labels
            .push((text.to_owned(), [centre.x as i32, centre.y as i32]));
    }

    fn draw_arrow(
        &mut self,
        path: &[(Point, Point)],
        is_dashed: bool,
        heads: (bool, bool),
        look: &StyleAttr,
        _: Option<String>,
        text: &str,
    ) {
        self.arrows.push((
            path.iter()
                .map(|&(first, second)| rounded(first, second))
                .collect(),
            is_dashed,
            heads,
        ));
        if !text.is_empty() {
            self.draw_text(path[path.len() / 2].0, text, look);
        }
    }

    // Boxes and arrows need none of the rest.
    fn draw_line(&mut self, _: Point, _: Point, _: &StyleAttr, _: Option<String>) {}

    fn draw_circle(&mut self, _: Point, _: Point, _: &StyleAttr, _: Option<String>) {}

    fn create_clip(&mut self, _: Point, _: Point, _: usize) -> ClipHandle {
        0
    }
}
