"""The words that headers, dates and gaps are written with, in several languages and in the form that `plain` gives."""

import re
import unicodedata


def plain(text: str) -> str:
    """Lower-case words without accents, punctuation or a unit in brackets: `Último (R$)` becomes `ultimo`."""
    text = unicodedata.normalize("NFKD", text[:200].casefold().replace("ł", "l"))
    text = re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]", " ", "".join(c for c in text if not unicodedata.combining(c)))
    return " ".join(re.findall(r"[^\W_]+", text))


def _words(text: str) -> frozenset[str]:
    return frozenset(plain(word) for word in text.split(","))


YEAR = _words("year, yr, jahr, année, año, anno, jaar, rok")
QUARTER = _words("quarter, qtr, quartal, trimestre")
MONTH = _words("month, monat, mois, mes, mese, maand")
DAY = _words("day, tag, jour, día, giorno, dag")
DATE = _words("date, dates, datetime, timestamp, datum, data, fecha, dato, tarih, дата, 日期, 日付, yyyymm, yyyymmdd")
TIME = _words("time, t, period, time period, zeit, uhrzeit, heure, hora, ora, czas")
CALENDAR = YEAR | QUARTER | MONTH | DAY | DATE | TIME

ADJUSTED = _words("adj close, adjclose, adjusted close, close adj, close adjusted, adjusted")
CLOSE = _words(
    "close, closing price, close price, close last, last, last price, px last, settle, schluss, schlusskurs, zuletzt, "
    "clôture, dernier, cierre, último, fechamento, chiusura, slot, slotkoers, zamknięcie, закрытие, 收盘, 收盘价, 終値"
)
PRICE = _words("price, kurs, cours, precio, preço, prezzo, koers, цена")
BESIDE_PRICE = _words("open, high, low, volume, vol, eröffnung, ouverture, apertura, abertura, volumen, откр")
SUMMARY = _words("total, totals, grand total, sum, mean, average, count, min, max, summe, gesamt, mittelwert, moyenne")

MISSING = frozenset(
    {"", ".", "..", "...", "…", "-", "--", "---", "\u2013", "\u2014", ":", "?", "na", "n/a", "n.a.", "<na>", "#n/a"}
    | {"#na", "#n/a n/a", "#nv", "#n/d", "nan", "-nan", "nat", "nd", "n/d", "n.d.", "null", "none", "missing", "\\n"}
)

MONTHS = tuple(
    _words(names)
    for names in (
        "january, januar, jänner, janvier, enero, janeiro, gennaio, januari, styczeń, stycznia",
        "february, februar, février, febrero, fevereiro, febbraio, februari, luty, lutego",
        "march, märz, mrz, mars, marzo, março, maart, mrt, marzec, marca",
        "april, avril, abril, aprile, kwiecień, kwietnia",
        "may, mai, mayo, maio, maggio, mei, maj, maja",
        "june, juni, juin, junio, junho, giugno, czerwiec, czerwca",
        "july, juli, juillet, julio, julho, luglio, lipiec, lipca",
        "august, août, agosto, augustus, sierpień, sierpnia",
        "september, septembre, septiembre, setembro, settembre, wrzesień, września",
        "october, oktober, octobre, octubre, outubro, ottobre, październik, października",
        "november, novembre, noviembre, novembro, listopad, listopada",
        "december, dezember, décembre, diciembre, dezembro, dicembre, grudzień, grudnia",
    )
)
WEEKDAYS = _words(
    "monday, tuesday, wednesday, thursday, friday, saturday, sunday, montag, dienstag, mittwoch, donnerstag, freitag, "
    "samstag, sonntag, lundi, mardi, mercredi, jeudi, vendredi, samedi, dimanche, lunes, martes, miércoles, jueves, "
    "viernes, sábado, domingo, segunda, terça, quarta, quinta, sexta, feira"
)
DATE_FILLERS = _words("st, nd, rd, th, er, of, de, del, r, m, 年, 月, 日")


def names_time(name: str) -> bool:
    """Whether a column of this name is meant to say when."""
    name = plain(name)
    return name in CALENDAR or not {"date", "datum", "fecha", "timestamp"}.isdisjoint(name.split())
