use crate::demos::{Columns, Demonstrations, Format, METRES_IN_A_DEGREE};
use crate::inference::{Corpus, feature_rows};
use crate::model::{Features, Head, Layout, Memory, View};

/// The first agent's unscaled geometric features at step 20, and then its usual speed. `names` is the header of the
/// table's values, `keys` is its columns file, and `place(agent, time)` gives each row.
fn features(names: &str, keys: &str, place: impl Fn(usize, f64) -> Vec<f64>) -> Vec<f32> {
    let mut text = format!("step,agent,{names}\n");
    for (step, agent) in (0..40).flat_map(|step| [(step, 0), (step, 1)]) {
        let cells: Vec<String> = place(agent, step.into()).iter().map(f64::to_string).collect();
        text += &format!("{step},{agent},{}\n", cells.join(","));
    }
    let columns = Columns::from_toml(keys).unwrap();
    let demos = Demonstrations::from_bytes_with(text.as_bytes(), Format::Csv, &columns).unwrap();
    let layout = Layout::raw(&demos, 0, 2).unwrap().scaled(&demos, &[0], Memory::None);
    let layout = layout.standardised(&demos, &[0], Head::Student).with_movement_features(&demos, &[0]);
    let geometry = layout.geometry().unwrap();
    let corpus = Corpus::new(&layout, [demos.episode(0).agent(0)]).unwrap();
    let stretches: Vec<_> = corpus.stretches().collect();
    let chosen: Vec<_> = Features::new(&layout).geometric().collect();
    let rows = feature_rows(&layout, &corpus, &stretches, &chosen, View::Past);
    let scaled = rows[20 * chosen.len()..].iter().zip(&geometry.scaling);
    scaled.map(|(value, [mean, deviation])| mean + value * deviation).chain([geometry.usual_speed]).collect()
}

#[track_caller]
fn assert_near(found: &[f32], expected: &[f32]) {
    let is_near = |(found, expected): (&f32, &f32)| (found - expected).abs() < 0.01;
    assert!(found.len() == expected.len() && found.iter().zip(expected).all(is_near), "{found:?}");
}

#[test]
fn a_circle_round_a_teammate_looks_the_same_from_any_place_and_heading() {
    let circling = |phase: f64, centre: f64| {
        move |agent: usize, time: f64| {
            let (radius, angle) = (if agent == 0 { 10.0 } else { 0.0 }, phase + 0.1 * time);
            vec![centre + radius * angle.cos(), radius * angle.sin() - centre, time % 2.0]
        }
    };
    let keys = "movement = ['x', 'y']\nobservations = ['x', 'y']\nteammates = 1";
    let found = features("x,y,action", keys, circling(0.0, 0.0));
    // A chord is 0.9996 long. The mean heading is that of step 17, so the centre is 0.3 past a right angle.
    let (speed, bearing) = (1.1_f32.ln(), std::f32::consts::FRAC_PI_2 + 0.3);
    let over_window = [speed, 0.15_f32.ln(), (1.02 - 0.4_f32.sin() / (8.0 * 0.05_f32.sin())).ln(), 0.1, 0.0];
    let now = [speed, 0.1, 11.0_f32.ln(), bearing.cos(), bearing.sin(), 0.9996];
    assert_near(&found, &[&over_window[..], &now].concat());
    assert_near(&features("x,y,action", keys, circling(2.0, 500.0)), &found);

    let observed = features("x,y,action", "position = ['x', 'y']\nteammates = 1", circling(1.0, 9.0));
    assert_near(&observed[..8], &found[..8]);
}

#[test]
fn degrees_become_metres_across_the_date_line_in_either_order() {
    // At 60° north, this is 3 m east and 4 m north.
    let flight = |time: f64| {
        let east = 179.9995 + time * 6.0 / METRES_IN_A_DEGREE;
        [if east > 180.0 { east - 360.0 } else { east }, 60.0 + time * 4.0 / METRES_IN_A_DEGREE]
    };
    let speed = |names: &str, keys: &str, order: [usize; 2]| {
        *features(names, keys, |_, time| order.map(|axis| flight(time)[axis]).to_vec()).last().unwrap()
    };
    let found = [
        speed("location-lat,location-long", "movement = ['location-lat', 'location-long']", [1, 0]),
        speed("a,b", "movement = ['a', 'b']\ndegrees = true", [0, 1]),
    ];
    assert!(found.iter().all(|speed| (speed - 5.0).abs() < 0.1), "{found:?}");
}

#[test]
fn body_points_give_their_distances() {
    let body = |_, time: f64| vec![time, 2.0 * time, time + 3.0, 2.0 * time + 4.0];
    let found = features("nose_x,nose_y,tail_x,tail_y", "movement = ['*_x', '*_y']", body);
    assert_near(&found[6..], &[5.0, 5.0_f32.sqrt()]);
}
