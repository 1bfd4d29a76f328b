# HIMA's F 8628X, after HI 800 267. The data sheet does not say which fault bit a refusal sets.
version: 1
protocol: profibus-dp
device: slave
groups:
  refused:
    steps:
      - expect: { that: not diag.ready and (diag.prm_fault or diag.cfg_fault), says: Prm_Fault or Cfg_Fault }
  exchanges:
    steps:
      - exchange: { always: len(inputs) == sent.input_bytes }

tests:
  - id: f8628x.ident
    title: The module has the ident number 00EA
    requirements: [DP-3, HIMA-1]
    steps:
      - diagnose: { always: diag.ident == 0x00EA }

  - id: f8628x.modules
    title: Any modules are taken whose lengths add up to the windows
    requirements: [HIMA-5, HIMA-7]
    needs: [f8628x.export_words >= 31]
    cases:
      words: { identifiers: "hex('50 51 53 57 5F')" }
      bytes-and-words: { identifiers: "hex('10 10 11 13 17 1F 1F 53 51 50')" }
    steps:
      - start_up: { exports: "[0, 31]", configuration: identifiers, requirement: HIMA-5 }
      - do: exchanges

  - id: f8628x.limits.reached
    title: The module takes as much as its limits allow
    requirements: [HIMA-3]
    cases:
      32-modules: { words_in: 16, words_out: 0, identifiers: "fill(32, 0x10)" }
      256-bytes: { words_in: 96, words_out: 32, identifiers: "fill(12, 0x1F) + fill(16, 0x23)" }
    needs: &enough [f8628x.export_words >= words_in, f8628x.import_words >= words_out]
    steps:
      - start_up: { exports: "[0, words_in]", imports: "[0, words_out]", configuration: identifiers, requirement: HIMA-3 }
      - do: exchanges

  - id: f8628x.limits.240-inputs
    title: The module takes 240 input bytes
    purpose: Chapter 9 allows them, and chapter 2.3 only 192.
    requirements: [HIMA-3]
    basis: profile
    needs: [f8628x.export_words >= 120]
    steps:
      - start_up: { exports: "[0, 120]", may_refuse: true }
      - expect: { that: diag.ready }

  - id: f8628x.limits.exceeded
    title: The module refuses more
    requirements: [HIMA-3]
    cases:
      33-modules: { words_in: 17, words_out: 0, identifiers: "fill(32, 0x10) + hex('11')" }
      258-bytes: { words_in: 96, words_out: 33, identifiers: "fill(12, 0x1F) + fill(16, 0x23) + hex('21')" }
      242-inputs: { words_in: 121, words_out: 0, identifiers: "fill(15, 0x1F) + hex('11')" }
    needs: *enough
    steps:
      - start_up: { exports: "[0, words_in]", imports: "[0, words_out]", configuration: identifiers, may_refuse: true }
      - do: refused

  - id: f8628x.windows.all-eight
    title: Four export and four import windows can be used
    requirements: [HIMA-6]
    needs: [f8628x.export_words >= 4, f8628x.import_words >= 4]
    steps:
      - start_up: { exports: "[3, 1, 2, 1, 1, 1, 0, 1]", imports: "[3, 1, 2, 1, 1, 1, 0, 1]", requirement: HIMA-6 }
      - do: exchanges

  - id: f8628x.windows.user-bytes
    title: Other than 32 user bytes are refused
    requirements: [HIMA-6]
    basis: profile
    steps:
      - start_up: { user: "slice(user_parameters, 0, 31)", may_refuse: true }
      - do: refused

  - id: f8628x.windows.past-the-end
    title: A window with a variable that does not exist is refused
    requirements: [HIMA-7, HIMA-9]
    needs: [f8628x.export_bools >= 4]
    steps:
      - let: { count: f8628x.export_words + f8628x.export_bools }
      - start_up: { exports: "[count - 4, 4]", requirement: HIMA-9 }
      - start_up: { exports: "[count - 4, 5]", configuration: "hex('10')", may_refuse: true }
      - do: refused

  - id: f8628x.windows.sums
    title: Modules that do not add up to the windows are refused
    requirements: [HIMA-7]
    needs: [f8628x.export_words >= 2, f8628x.import_words >= 1]
    cases:
      one-input-more: { identifiers: "hex('13 10 21')" }
      one-input-less: { identifiers: "hex('11 10 21')" }
      one-output-more: { identifiers: "hex('13 21 20')" }
    steps:
      - start_up: { exports: "[0, 2]", imports: "[0, 1]", configuration: identifiers, may_refuse: true }
      - do: refused

  - id: f8628x.packing.sizes
    title: Each window's BOOLs fill whole bytes of their own
    requirements: [HIMA-8]
    needs: [f8628x.export_words >= 1, f8628x.export_bools >= 18]
    cases:
      two-windows: { windows: "[f8628x.export_words, 9, f8628x.export_words + 9, 9]", size: 4 }
      word-and-bools: { windows: "[f8628x.export_words - 1, 4]", size: 3 }
    steps:
      - start_up: { exports: windows, requirement: HIMA-8 }
      - exchange: { always: len(inputs) == size }

  - id: f8628x.packing.bit-order
    title: BOOLs are packed from bit 0
    purpose: The export window begins three BOOLs after the import window, so the bits move down by three.
    requirements: [HIMA-8]
    needs: [f8628x.mirrored, allow_outputs, f8628x.export_bools >= 11, f8628x.import_bools >= 16]
    steps:
      - start_up: { exports: "[f8628x.export_words + 3, 8]", imports: "[f8628x.import_words, 16]" }
      - exchange: { data: "hex('58 01')", until: "inputs == hex('2B')", for: patience }

  - id: f8628x.packing.word-order
    title: A WORD goes high byte first
    requirements: [HIMA-8]
    needs: [f8628x.last_word >> 8 != f8628x.last_word & 0xFF]
    steps:
      - start_up: { exports: "[f8628x.export_words - 1, 1]" }
      - exchange: { until: "inputs == bytes([f8628x.last_word >> 8, f8628x.last_word & 0xFF])" }

  - id: f8628x.windows.first-identity
    title: A window begins at its identity number
    requirements: [HIMA-9, HIMA-6]
    needs: [f8628x.mirrored, allow_outputs, f8628x.export_words >= 5, f8628x.import_words >= 4]
    steps:
      - start_up: { exports: "[2, 2, 0, 1]", imports: "[0, 4]" }
      - exchange: { data: "hex('1112 2122 3132 4142')", until: "inputs == hex('3132 4142 1112')", for: patience }

  - id: f8628x.reload.downtime
    title: A reload stops the data for less than 200 ms, the controller's watchdog time and the master's restart
    purpose: The hook loads central module 1 first. The restart counts as six of the harness's slowest bus cycles.
    requirements: [HIMA-11]
    needs: [f8628x.controller_watchdog > 0s, has_partner]
    steps:
      - start_up
      - measure_downtime: { during: reload, max: 200ms + f8628x.controller_watchdog, cycles: 6 }
