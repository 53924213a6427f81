//! Compares the subject's tree with the reference's, leaving out what also differs on the control.
//!
//! A path that reference and control both have is *steady*, and is compared by name. Any other path has
//! a random name in it. Those are grouped by a pattern, such as `./*/f`, and a group is compared as a
//! multiset: if reference and control have a value equally often, the subject must have it as often.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use super::finding::{Difference, alike};
use super::status::NOW;
use super::tree::{Properties, TreeListing};

#[derive(Default)]
pub struct Comparison {
    pub differences: Vec<Difference>,
    /// How many of the reference's paths have a random name, and a property that could not be compared.
    pub uncompared_paths: usize,
}

/// One tree's paths, sorted by whether they are steady.
#[derive(Default)]
struct Sorted<'a> {
    steady: BTreeMap<&'a str, Properties>,
    by_pattern: BTreeMap<String, Vec<Properties>>,
}

/// Takes the subject's tree, the reference's and the control's.
pub fn compare([subject, reference, control]: [&TreeListing; 3]) -> Comparison {
    if subject.trouble.is_some() || reference.trouble.is_some() {
        let [subject, reference] =
            [subject, reference].map(|tree| tree.trouble.as_deref().unwrap_or("sound"));
        let differences = Vec::from_iter(Difference::between("the final tree", subject, reference));
        return Comparison { differences, uncompared_paths: 0 };
    }
    // A control run that went wrong excuses nothing.
    let control = if control.trouble.is_some() { reference } else { control };
    let names_vary = !reference.paths.keys().eq(control.paths.keys());
    let is_steady =
        |path: &str| !names_vary || [reference, control].iter().all(|tree| tree.paths.contains_key(path));
    let steady_names = &reference.names() & &control.names();
    let trees = [subject, reference, control].map(|tree| sort(tree, is_steady, &steady_names));
    let mut comparison = Comparison::default();
    for path in BTreeSet::from_iter(trees.iter().flat_map(|tree| tree.steady.keys())) {
        comparison.add_path(path, trees.each_ref().map(|tree| tree.steady.get(path)));
    }
    for pattern in BTreeSet::from_iter(trees.iter().flat_map(|tree| tree.by_pattern.keys())) {
        let groups = trees.each_ref().map(|tree| tree.by_pattern.get(pattern).map_or(&[][..], Vec::as_slice));
        comparison.add_group(pattern, groups);
    }
    comparison
}

fn sort<'a>(
    tree: &'a TreeListing,
    is_steady: impl Fn(&str) -> bool,
    steady_names: &BTreeSet<String>,
) -> Sorted<'a> {
    let mut sorted = Sorted::default();
    // Which of a file's names comes first is chance if some are random, so only steady ones count.
    let mut first_steady_names = HashMap::new();
    for (path, own) in &tree.paths {
        let file = tree.links.get(path).unwrap_or(path);
        let mut properties = tree.paths[file].clone();
        properties.extend(own.clone());
        if is_steady(path) {
            let first = *first_steady_names.entry(file).or_insert(path);
            if first != path {
                properties.retain(|property, _| property == "status");
                properties.insert("same file as".into(), first.clone());
            }
            sorted.steady.insert(path, properties);
        } else {
            let parts = path
                .split('/')
                .map(|name| if name == "." || steady_names.contains(name) { name } else { "*" });
            sorted.by_pattern.entry(Vec::from_iter(parts).join("/")).or_default().push(properties);
        }
    }
    sorted
}

fn value<'a>(properties: Option<&'a Properties>, property: &str) -> &'a str {
    properties.and_then(|properties| properties.get(property)).map_or("absent", String::as_str)
}

/// An atime set by a read is not compared: a read from the page cache never reaches a FUSE file system.
fn is_stamped_by_read(property: &str, values: &[&str]) -> bool {
    property == "atime" && values.contains(&NOW)
}

impl Comparison {
    fn add_path(&mut self, path: &str, sides: [Option<&Properties>; 3]) {
        let mut properties: BTreeSet<_> =
            sides.iter().flatten().flat_map(|side| side.keys()).map(String::as_str).collect();
        if sides.contains(&None) {
            properties = BTreeSet::from(["status"]);
        }
        for property in properties {
            let [subject, reference, control] = sides.map(|side| value(side, property));
            if !is_stamped_by_read(property, &[subject, reference]) && !alike(subject, reference, control) {
                self.add(&format!("{path}: {property}"), Some([subject, reference]));
            }
        }
    }

    fn add_group(&mut self, pattern: &str, groups: [&[Properties]; 3]) {
        let [subject, reference, control] = groups.map(|group| group.len().to_string());
        if reference != control {
            // The number of files varies, so whatever reference and control share may be chance too.
            self.uncompared_paths += groups[1].len();
            return;
        }
        if subject != reference {
            return self.add(&format!("{pattern}: number of files"), Some([&subject, &reference]));
        }
        let found_before = self.differences.len();
        for property in BTreeSet::from_iter(groups.iter().copied().flatten().flat_map(Properties::keys)) {
            let values =
                groups.map(|group| Vec::from_iter(group.iter().map(|path| value(Some(path), property))));
            if !values[..2].iter().any(|values| is_stamped_by_read(property, values)) {
                let found =
                    shortfall(&values).or_else(|| (property == "status").then(|| word_shortfall(&values))?);
                self.add(&format!("{pattern}: {property}"), found);
            }
        }
        let wholes = groups.map(|group| Vec::from_iter(group.iter().map(whole)));
        let wholes = wholes.each_ref().map(|wholes| Vec::from_iter(wholes.iter().map(String::as_str)));
        if self.differences.len() == found_before {
            self.add(pattern, shortfall(&wholes));
        }
        let varying = tally(&wholes).into_values().filter(|[_, reference, control]| reference != control);
        self.uncompared_paths += varying.map(|[_, reference, _]| reference).sum::<usize>();
    }

    fn add(&mut self, what: &str, found: Option<[&str; 2]>) {
        self.differences
            .extend(found.and_then(|[subject, reference]| Difference::between(what, subject, reference)));
    }
}

/// All the properties of a path as one value, which tells which of them go together.
fn whole(properties: &Properties) -> String {
    let compared = properties.iter().filter(|(property, _)| *property != "atime");
    Vec::from_iter(compared.map(|(property, value)| format!("{property} {value}"))).join("; ")
}

/// How often each side has each value.
fn tally<'a>(sides: &[Vec<&'a str>; 3]) -> BTreeMap<&'a str, [usize; 3]> {
    let mut counts = BTreeMap::<_, [usize; 3]>::new();
    for (side, values) in sides.iter().enumerate() {
        values.iter().for_each(|&value| counts.entry(value).or_default()[side] += 1);
    }
    counts
}

/// A value that the subject has too often, and one that it lacks although reference and control agree on it.
fn shortfall<'a>(sides: &[Vec<&'a str>; 3]) -> Option<[&'a str; 2]> {
    let counts = tally(sides);
    let lacking = counts
        .iter()
        .find(|(_, [subject, reference, control])| reference == control && subject < reference)?;
    let surplus = counts.iter().find(|(_, [subject, reference, _])| subject > reference)?;
    Some([surplus.0, lacking.0])
}

/// [`shortfall`] word by word, so that a size that varies cannot hide a wrong mode. Returns whole values.
fn word_shortfall<'a>(sides: &[Vec<&'a str>; 3]) -> Option<[&'a str; 2]> {
    let most_words = sides[1].iter().map(|value| value.split(' ').count()).max()?;
    (0..most_words).find_map(|at| {
        let word = |value: &'a str| value.split(' ').nth(at).unwrap_or_default();
        let words = shortfall(&sides.each_ref().map(|values| values.iter().copied().map(word).collect()))?;
        let having = |side: usize| sides[side].iter().copied().find(|&value| word(value) == words[side]);
        Some([having(0)?, having(1)?])
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each tree is given as `path,status,contents` for each path. Returns what differs, and the number left out.
    fn compared(trees: [&[&str]; 3]) -> (Vec<String>, usize) {
        let trees = trees.map(|paths| {
            let mut tree = TreeListing::default();
            for parts in paths.iter().map(|path| Vec::from_iter(path.split(',').map(String::from))) {
                let properties = [("status".into(), parts[1].clone()), ("contents".into(), parts[2].clone())];
                tree.paths.insert(format!("./{}", parts[0]), properties.into());
            }
            tree
        });
        let Comparison { differences, uncompared_paths } = compare(trees.each_ref());
        (differences.into_iter().map(|difference| difference.what).collect(), uncompared_paths)
    }

    #[test]
    fn random_names_hide_nothing_on_which_reference_and_control_agree() {
        let (reference, control) = (&["r1,600,x", "r2,644,y"][..], &["c1,644,y", "c2,600,x"][..]);
        let against = |subject| compared([subject, reference, control]);
        assert_eq!(against(&["s1,644,y", "s2,600,x"]), (vec![], 0));
        assert_eq!(against(&["s1,644,y", "s2,600,z"]).0, ["./*: contents"]);
        assert_eq!(against(&["s1,644,y", "s2,644,x"]).0, ["./*: status"]);
        assert_eq!(against(&["s1,644,x", "s2,600,y"]).0, ["./*"]);
        assert_eq!(against(&["s1,644,y"]).0, ["./*: number of files"]);
    }

    #[test]
    fn what_varies_is_counted_and_hides_nothing_beside_it() {
        let (reference, control) =
            (&["r1,600 size 1,r", "r2,644 size 9,y"][..], &["c1,600 size 2,c", "c2,644 size 9,y"][..]);
        let against = |subject| compared([subject, reference, control]);
        assert_eq!(against(&["s1,600 size 3,s", "s2,644 size 9,y"]), (vec![], 1));
        assert_eq!(against(&["s1,640 size 3,s", "s2,644 size 9,y"]).0, ["./*: status"]);
        assert_eq!(against(&["s1,600 size 3,s", "s2,644 size 9,z"]).0, ["./*: contents"]);
        assert_eq!(compared([&[], reference, &control[..1]]), (vec![], 2));
    }
}
