"""Made-up X12 867s, from what docs/files.md says is known of them."""

ESI_ID = "10443720000000901"
MONTH = ["DTM*150*20261019", "DTM*151*20261118"]


def loop(kind, value, *more, unit="KHMON", dates=MONTH, quality="QD"):
    return [f"PTD*{kind}", *dates, f"REF*MT*{unit}", f"QTY*{quality}*{value}", f"MEA**PRQ*{value}****51", *more]


def usage(kwh=1200):
    return [*loop("SU", kwh), *loop("PL***MG*M1", kwh, "REF*JH*A", "MEA**MU*40")]


def transaction(body, reference="T1", purpose="00", kind="DD", made="20261119", esi_id=ESI_ID):
    parties = ["N1*8S*ONCOR*9*1039940674000", "N1*SJ*MADE UP*1*000000001"]
    return [f"BPT*{purpose}*{reference}*{made}*{kind}", f"REF*Q5**{esi_id}", *parties, *body]


def interchange(*transactions, test="P"):
    isa = f"ISA*00*{'':10}*00*{'':10}*01*183529049{'':6}*01*000000001{'':6}*261120*0700*U*00401*000000001*0*{test}*>"
    segments = [isa, "GS*PT*183529049*000000001*20261120*0700*1*X*004010"]
    for number, own in enumerate(transactions, 1):
        segments += [f"ST*867*{number:04}", *own, f"SE*{len(own) + 2}*{number:04}"]
    return "~".join([*segments, f"GE*{len(transactions)}*1", "IEA*1*000000001", ""])
