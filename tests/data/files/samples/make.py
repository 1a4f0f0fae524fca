"""Makes old.xls, whose data are made up. It needs xlwt: python make.py"""

import datetime

import xlwt

book = xlwt.Workbook()
book.add_sheet("cover").write(0, 0, "Exported today")
sheet = book.add_sheet("data")
rows = [
    ["Cohort"],
    ["id", "start", "age", "dead"],
    [1, datetime.date(1970, 12, 31), 30.5, True],
    [2, None, 41, False],
]
for at, row in enumerate(rows):
    for column, value in enumerate(row):
        style = "DD/MM/YYYY" if isinstance(value, datetime.date) else "General"
        sheet.write(at, column, value, xlwt.easyxf(num_format_str=style))
book.save("old.xls")
