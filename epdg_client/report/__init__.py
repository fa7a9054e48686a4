"""Statistics, tables, JUnit XML and the HTML page that the tools share.

Give any text as it came from the network: each renderer escapes it for its own format.

    check_writable(csv_path, html_path)          # base/output_files.py, before the run
    spread = summarise(attach_times_ms)          # percentiles.py
    table = Table(["Check", Column("ms", digits=1), "Verdict"], [("dns", 2.14, Verdict.PASS)])
    console.print(table.for_terminal())          # table.py
    write_report(csv_path, table.as_csv())
    write_report(xml_path, junit_xml("check", [Case("dns", Verdict.PASS)]))  # junit.py
    page = Page("ePDG check", "", Verdict.PASS, About(started, None, {}))    # page.py
    page.table(table)
    write_report(html_path, page.as_html())
"""
