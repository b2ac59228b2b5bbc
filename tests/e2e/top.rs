//! `fsb top`, in a real terminal.

mod host {
    use lab::daemon::PATIENCE;
    use lab::frames::{DF, EF};
    use lab::traffic::Datagrams;
    use lab::{Host, Outcome, Pair, binary, wait_for};
    use nix::sys::signal::{Signal, kill};
    use tempfile::TempDir;

    /// A shell in a tmux server of its own, which ends with the host.
    struct Terminal<'a>(&'a Host, TempDir);

    impl<'a> Terminal<'a> {
        fn open(host: &'a Host) -> Self {
            let terminal = Self(host, TempDir::new().unwrap());
            terminal.tmux(&["new-session", "-d", "-x", "110", "-y", "20", "sh"]);
            terminal
        }

        fn tmux(&self, arguments: &[&str]) -> String {
            let mut tmux = self.0.command("tmux");
            tmux.args(["-u", "-f", "/dev/null", "-S"]).arg(self.1.path().join("socket"));
            Outcome::of(tmux.args(arguments)).ok()
        }

        fn start_top(&self) {
            let line = format!(
                "clear; before=$(stty -g); {} top --interval 500ms; \
                 echo \"ended $?\"; [ $before = $(stty -g) ] && echo modes' 'restored",
                binary().display()
            );
            self.tmux(&["send-keys", &line, "Enter"]);
        }

        fn resize(&self, width: u32, height: u32) {
            self.tmux(&["resize-window", "-x", &width.to_string(), "-y", &height.to_string()]);
        }

        #[track_caller]
        fn shows(&self, wanted: impl Fn(&str) -> bool) -> String {
            let (mut screen, deadline) = (String::new(), std::time::Instant::now() + PATIENCE);
            wait_for("the screen is right", 2 * PATIENCE, || {
                screen = self.tmux(&["capture-pane", "-p"]);
                wanted(&screen) || std::time::Instant::now() > deadline
            });
            assert!(wanted(&screen), "the screen shows:\n{screen}");
            screen
        }

        #[track_caller]
        fn is_restored(&self) {
            self.shows(|screen| screen.contains("ended 0\nmodes restored"));
            assert_eq!(self.tmux(&["display", "-p", "#{alternate_on} #{cursor_flag}"]), "0 1\n");
        }
    }

    /// The words of a class's row, without its bars.
    fn row<'a>(screen: &'a str, class: &str) -> Vec<&'a str> {
        let line =
            screen.lines().find(|line| line.trim_start().starts_with(class)).unwrap_or_default();
        line.split([' ', '█', '·']).filter(|word| !word.is_empty()).collect()
    }

    /// The flood fills what the call leaves of the link, has a backlog, and overflows.
    fn shows_the_flood(screen: &str) -> bool {
        let [_, rate, "Mbit/s", backlog, _, _, "ms", overflows, ..] = row(screen, "besteffort")[..]
        else {
            return false;
        };
        (8.0..11.0).contains(&rate.parse().unwrap())
            && !backlog.starts_with("0/")
            && overflows.parse::<f64>().unwrap() > 100.0
    }

    #[test]
    fn it_shows_each_releases_attachment() {
        for release in lab::release::Release::all() {
            let pair = Pair::new();
            release.fsb(&pair.a, "attach v0 --rate 10mbit --flows off --backend relay").ok();
            let _flood = Datagrams::heavy(DF, 15_000_000).start(pair.forward());
            let terminal = Terminal::open(&pair.a);
            terminal.start_top();
            terminal.shows(shows_the_flood);
        }
    }

    #[test]
    fn top_shows_live_traffic_at_any_size_and_restores_the_terminal() {
        let pair = Pair::new();
        let a = &pair.a;
        a.fsb("top").fails(1, &["needs a terminal", "fsb status"]);
        a.fsb("top --interval 0s").fails(2, &["100ms"]);
        let terminal = Terminal::open(a);
        terminal.start_top();
        terminal
            .shows(|screen| screen.contains("Nothing is attached") && screen.contains("q quit"));

        a.attach("v0 --rate 10mbit --flows off");
        let _flows = [Datagrams::light(EF), Datagrams::heavy(DF, 15_000_000)]
            .map(|flow| flow.start(pair.forward()));
        let screen = terminal.shows(shows_the_flood);
        assert!(screen.contains("v0 egress") && screen.contains("of 10 Mbit/s"), "{screen}");
        assert_eq!(row(&screen, "voice")[2], "kbit/s", "{screen}");
        assert!(row(&screen, "voice")[3].ends_with(&format!("/{}", a.status().thresholds()[0])));

        terminal.tmux(&["send-keys", "p"]);
        let paused = terminal.shows(|screen| screen.contains("paused"));
        a.fsb("detach v0").ok();
        a.attach("v0 --rate 10mbit --flows off --m 2");
        std::thread::sleep(lab::millis(600));
        assert_eq!(terminal.shows(|_| true), paused);
        terminal.tmux(&["send-keys", "p"]);
        terminal.shows(|screen| screen.contains("m = 2") && shows_the_flood(screen));

        terminal.resize(1, 1);
        terminal.resize(45, 5);
        terminal.shows(|screen| screen.contains("more below") && !screen.contains("bulk"));
        terminal.tmux(&["send-keys", "PageDown"]);
        terminal.shows(|screen| screen.contains("bulk") && screen.contains("delay/bound"));
        terminal.resize(110, 20);

        a.fsb("set v0 --flows fair").ok();
        let names_the_flood = |screen: &str| {
            matches!(row(screen, "host")[..], [_, _, "Mbit/s", "192.0.2.1", "2", "flows"])
                && matches!(
                    row(screen, "flow")[..],
                    [_, _, "Mbit/s", "udp", _, ">", _, "besteffort"]
                )
        };
        terminal.shows(names_the_flood);
        terminal.tmux(&["send-keys", "h"]);
        terminal.shows(|screen| !screen.contains("192.0.2.1"));
        terminal.tmux(&["send-keys", "q"]);
        terminal.is_restored();

        let others = a.processes();
        terminal.start_top();
        terminal.shows(|screen| screen.contains("q quit"));
        let top = a.processes().into_iter().find(|pid| !others.contains(pid)).unwrap();
        kill(top, Signal::SIGTERM).unwrap();
        terminal.is_restored();
    }
}
